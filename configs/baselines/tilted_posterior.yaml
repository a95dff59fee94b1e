# Mean-variance utility, tilted towards the worst or the best posterior draws.
tilted_posterior:
  _target_: rlpo.agents.static.TiltedPosterior
  tilt: robust  # robust or optimistic
  sharpness: 10  # per unit of yearly return
  risk_aversion: 10
  prior_rows: 1  # how many rows the prior is worth
  draws: 200
  starts: 8  # for the optimistic tilt
  use_cash: true  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
  seed: null  # by default the top-level seed
