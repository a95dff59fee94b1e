# Mean-variance on the predictive law of a normal-inverse-Wishart posterior.
bayes_predictive:
  _target_: rlpo.agents.static.BayesPredictive
  prior_rows: 1  # how many rows the prior is worth
  risk_aversion: 10
  target_return: null  # a year; if set, the least variance that earns it
  use_cash: true  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
