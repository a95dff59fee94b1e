defaults:
  - equal_weight
  - buy_and_hold
  - inverse_volatility
  - min_variance
  - mean_variance
  - ledoit_wolf
  - black_litterman
  - resampled
  - wasserstein
  - wasserstein_credible
  - wasserstein_shrinkage
  - wasserstein_cvar
  - robust_mean_variance
  - skfolio
  - _self_

# These are left out, with the reason, where the data do not allow them.
robust_mean_variance: {optional: true}
