# Hierarchical allocation by Sharpe ratio.
ra_hrp:
  _target_: rlpo.agents.static.RiskAdjustedHRP
  split: sharpe  # variance or sharpe
  linkage: ward  # ward, single, complete or average
  covariance: sample  # sample, ledoit_wolf or ollila_raninen
  window: null  # rows of history; by default the top-level window
