# Hierarchical risk parity.
hrp:
  _target_: rlpo.agents.static.HRP
  linkage: ward  # ward, single, complete or average
  split: variance  # variance or sharpe
  covariance: sample  # sample, ledoit_wolf or ollila_raninen
  window: null  # rows of history; by default the top-level window
