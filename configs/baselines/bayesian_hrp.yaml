# Hierarchical allocation with random splits.
bayesian_hrp:
  _target_: rlpo.agents.static.BayesianHRP
  concentration: 100  # larger is closer to the fixed splits
  draws: 100
  linkage: ward  # ward, single, complete or average
  split: variance  # variance or sharpe
  covariance: sample  # sample, ledoit_wolf or ollila_raninen
  window: null  # rows of history; by default the top-level window
  seed: null  # by default the top-level seed
