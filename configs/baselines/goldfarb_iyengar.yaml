# Mean-variance against the worst factor model in the regression's confidence region.
goldfarb_iyengar:
  _target_: rlpo.agents.static.GoldfarbIyengar
  components: 5  # principal components used as factors
  factors: null  # names of signals to add to the components
  confidence: 0.95  # of the region
  risk_aversion: 10
  target_return: null  # a year; if set, the least variance that earns it
  use_cash: true  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
