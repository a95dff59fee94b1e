defaults:
  - holdout
  - _self_

kind: all
