# @package _global_
defaults:
  - signal
  - _self_

data:
  synthetic: "regime"
