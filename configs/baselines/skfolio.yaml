# Any skfolio estimator. Its own keys are added as +baselines.skfolio.estimator.<key>=<value>.
skfolio:
  _target_: rlpo.agents.static.Skfolio
  estimator:
    _target_: skfolio.optimization.RiskBudgeting
  window: null  # rows of history; by default the top-level window
