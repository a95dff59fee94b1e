defaults:
  - neutral
  - _self_

_target_: rlpo.agents.risk.Wasserstein
epsilon: 0.001  # as a return, in decimals
