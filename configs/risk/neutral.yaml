_target_: rlpo.agents.risk.Neutral
weight: 0.1  # of the risk in the actor's objective, 0 to 1
shift: auto  # lambda of the Bellman operator; 0 is the standard operator
guard: true  # refuse a shift that is not known to contract
