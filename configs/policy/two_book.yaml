# @package _global_
policy:
  _target_: rlpo.agents.policies.TwoBook
  precision: 200  # concentration per asset at the start
  short_assets: null  # names that make up the short book; by default both books hold all assets
env:
  max_leverage: 1.6  # up to 130 long and 30 short, for the baselines too
