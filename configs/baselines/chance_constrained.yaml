# max mu.w with P(loss > max_loss) <= alpha
chance_constrained:
  _target_: rlpo.agents.static.ChanceConstrained
  method: cvar  # gaussian, cvar or scenario
  alpha: 0.05  # tail mass
  max_loss: null  # per row; by default equal weight's
  confidence: 0.95  # of the scenario method
  use_cash: true  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
