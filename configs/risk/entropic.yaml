defaults:
  - neutral
  - _self_

_target_: rlpo.agents.risk.Entropic
theta: 20  # per unit of return, in decimals
