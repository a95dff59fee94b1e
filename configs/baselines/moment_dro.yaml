# The worst CVaR or utility over all laws with moments near the estimates.
moment_dro:
  _target_: rlpo.agents.static.MomentDRO
  alpha: 0.05  # tail mass
  mean_radius: null  # by default from the numbers of rows and assets
  moment_bound: null  # likewise
  utility: null  # [[slope, intercept], ...] instead of the CVaR
  covariance: sample  # sample, ledoit_wolf or ollila_raninen
  use_cash: false  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
