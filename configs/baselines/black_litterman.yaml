# Mean-variance on the returns that a reference portfolio implies, moved by views.
black_litterman:
  _target_: rlpo.agents.static.BlackLitterman
  risk_aversion: 3
  covariance: ledoit_wolf  # sample, ledoit_wolf or ollila_raninen
  market_risk_aversion: 3
  tau: 0.05  # the prior's uncertainty, as a share of the covariance
  reference: null  # weights by asset name; by default equal
  views: null  # yearly returns over cash: '{AAPL:0.1}'
  target_return: null  # a year; if set, the least variance that earns it
  use_cash: true  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
