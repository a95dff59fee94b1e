defaults:
  - neutral
  - _self_

_target_: rlpo.agents.risk.WorstCase
