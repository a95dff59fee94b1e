# @package _global_
# One period and no cost: the optimum is the static mean-CVaR portfolio.
defaults:
  - override /data: crash

env:
  cost_bp: 0
agent:
  gamma: 0
risk:
  weight: 0.5
