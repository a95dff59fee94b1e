_target_: rlpo.agents.policies.Dirichlet
precision: 200  # concentration per asset at the start
