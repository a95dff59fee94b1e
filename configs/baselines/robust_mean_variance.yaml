# min sqrt(w'Sw) + radius ||w||, with a floor on the worst mean.
robust_mean_variance:
  _target_: rlpo.agents.static.RobustMeanVariance
  radius: profile  # in returns per row, or validation, credible, bures, second_order, profile
  target_return: 0.1  # a year
  worst_return: null  # a year; by default set from target_return
  dual_norm: 2  # 1, 2 or inf
  confidence: 0.95  # of the credible, bures and profile rules
  validation_months: 24
  validation_score: sharpe  # sharpe or cvar
  use_cash: false  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
  seed: null  # by default the top-level seed
