# For costs that have no derivative, such as env.fixed_fee.
defaults:
  - pathwise
  - _self_

gradient: score_function
