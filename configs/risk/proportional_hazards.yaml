defaults:
  - neutral
  - _self_

_target_: rlpo.agents.risk.ProportionalHazards
power: 0.5
chord: 0.01  # tail mass over which the distortion is a straight line
