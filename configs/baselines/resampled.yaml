# The mean of mean-variance weights over bootstrap samples.
resampled:
  _target_: rlpo.agents.static.Resampled
  draws: 100
  risk_aversion: 10
  target_return: null  # a year; if set, the least variance that earns it
  covariance: sample  # sample, ledoit_wolf or ollila_raninen
  use_cash: true  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
  seed: null  # by default the top-level seed
