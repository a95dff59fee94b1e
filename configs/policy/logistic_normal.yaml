_target_: rlpo.agents.policies.LogisticNormal
scale: 0.1  # noise of the logits at the start
