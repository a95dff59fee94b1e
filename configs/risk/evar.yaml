defaults:
  - neutral
  - _self_

_target_: rlpo.agents.risk.EVaR
alpha: 0.05  # tail mass
