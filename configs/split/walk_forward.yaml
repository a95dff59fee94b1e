defaults:
  - holdout
  - _self_

kind: walk_forward
