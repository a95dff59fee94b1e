# The right answer of a simulated market: data=signal, null, regime, crash or factor.
reference:
  _target_: rlpo.agents.references.Reference
  market: ${oc.select:data.synthetic,null}  # with run=, name the run's market here
  threshold: 0.7  # signal: the lead at which to switch
  risk_weight: 0.5  # crash and factor
  alpha: 0.05
