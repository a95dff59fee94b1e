# A step towards minimum variance, of a cross-validated size.
olivares_nadal_demiguel:
  _target_: rlpo.agents.static.OlivaresNadalDeMiguel
  volumes: [0, 0.005, 0.01, 0.025, 0.05, 0.1]  # the amounts of trading to choose from
  folds: 10
  covariance: sample  # sample, ledoit_wolf or ollila_raninen
  risk_aversion: 10
  use_cash: false  # whether to hold cash where env.cash allows it
  cost_weight: 0  # 1 charges a trade to one holding period, 0.1 spreads it over ten
  window: null  # rows of history; by default the top-level window
