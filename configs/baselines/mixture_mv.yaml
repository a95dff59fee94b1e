# min variance - mean_weight mean, with an uncertain stress regime.
mixture_mv:
  _target_: rlpo.agents.static.MixtureMeanVariance
  mean_weight: 0.1
  stress_signal: null  # a signal that is not 0 on stress rows; by default the worst rows
  stress_share: null  # by default the labelled share, or 0.05
  share_radius: 0.02  # doubt about that share
  radius: null  # in returns per row; by default an asset's typical volatility
  sharpness: 10  # how fast the radius falls away from stress_share
  solver: conic  # conic or subgradient
  steps: 3000  # of the subgradient method
  use_cash: false  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
