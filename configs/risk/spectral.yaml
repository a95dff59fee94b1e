defaults:
  - neutral
  - _self_

_target_: rlpo.agents.risk.Spectral
alphas: [0.05, 0.25, 1.0]
masses: [0.5, 0.3, 0.2]  # a list of such lists takes the largest mixture
