# Mean-variance on a factor model. The factor returns come from data.signals.
fama_french:
  _target_: rlpo.agents.static.FamaFrench
  factors: null  # names of signals; by default all that are market-wide
  threshold: 0.5  # larger drops more residual covariances
  risk_aversion: 10
  target_return: null  # a year; if set, the least variance that earns it
  use_cash: true  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
