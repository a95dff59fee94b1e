# min -mean_weight mu.w + CVaR + radius (mean_weight + 1 / alpha) ||w||
wasserstein_cvar:
  _target_: rlpo.agents.static.WassersteinCVaR
  validation_score: cvar  # sharpe or cvar
  mean_weight: 0
  alpha: 0.05  # tail mass
  radius: validation  # in returns per row, or validation, credible, bures, second_order, profile
  dual_norm: 2  # 1, 2 or inf
  confidence: 0.95  # of the credible, bures and profile rules
  validation_months: 24
  use_cash: false  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
  seed: null  # by default the top-level seed
