# min w'Sw
min_variance:
  _target_: rlpo.agents.static.MinVariance
  covariance: sample  # sample, ledoit_wolf or ollila_raninen
  risk_aversion: 10
  use_cash: false  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
