# Weights in proportion to 1 / volatility.
inverse_volatility:
  _target_: rlpo.agents.static.InverseVolatility
  window: null  # rows of history; by default the top-level window
