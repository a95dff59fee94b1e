_target_: rlpo.agents.critics.C51
n_atoms: 101  # on a support set from the training returns
