# Equal weights at the start, then only the trades that the limits force.
buy_and_hold:
  _target_: rlpo.agents.static.BuyAndHold
