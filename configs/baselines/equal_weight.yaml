# The same weight in every asset, restored at each rebalance.
equal_weight:
  _target_: rlpo.agents.static.EqualWeight
