defaults:
  - neutral
  - _self_

_target_: rlpo.agents.risk.Wang
eta: 0.75  # standard deviations by which a normal loss is moved
chord: 0.01  # tail mass over which the distortion is a straight line
