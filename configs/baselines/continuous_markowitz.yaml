# The least variance of wealth at each year's end, for a target return.
continuous_markowitz:
  _target_: rlpo.agents.static.ContinuousMarkowitz
  target_return: 0.1  # a year
  covariance: sample  # sample, ledoit_wolf or ollila_raninen
  use_cash: false  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
