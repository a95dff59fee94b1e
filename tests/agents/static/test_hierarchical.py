import numpy as np
import pytest

from rlpo.agents import static

# Two uncorrelated assets with deviations 0.01 and 0.02.
NOISE = np.array([[1, 2], [1, -2], [-1, 2], [-1, -2]]) / 100


@pytest.mark.parametrize("linkage", ["ward", "single"])
def test_hrp_matches_skfolio(simulate, linkage):
    from skfolio.cluster import HierarchicalClustering, LinkageMethod
    from skfolio.optimization import HierarchicalRiskParity

    table, tree = simulate(assets=11), HierarchicalClustering(linkage_method=LinkageMethod(linkage))
    expected = HierarchicalRiskParity(hierarchical_clustering_estimator=tree).fit(table).weights_
    np.testing.assert_allclose(static.HRP(linkage=linkage).weights(table), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("means", "expected"),
    [
        ([0.001, 0.006], [0.25, 0.75]),  # Sharpe ratios 0.1 and 0.3
        ([0.001, -0.006], [1, 0]),
        ([-0.001, -0.006], [0.8, 0.2]),  # neither gains: by inverse variance
    ],
)
def test_risk_adjusted_splits_by_hand(means, expected):
    np.testing.assert_allclose(
        static.RiskAdjustedHRP().weights(NOISE + means), expected, atol=1e-12
    )


@pytest.mark.parametrize("split", ["variance", "sharpe"])
def test_bayesian_hrp_tends_to_the_fixed_splits(returns, split):
    weights = static.BayesianHRP(split=split, concentration=1e10, draws=1).weights(returns)
    np.testing.assert_allclose(weights, static.HRP(split=split).weights(returns), atol=1e-4)


def test_one_draw_has_the_beta_laws_variance():
    draws = [
        static.BayesianHRP(concentration=9, draws=1, seed=s).weights(NOISE)[0] for s in range(400)
    ]
    assert np.mean(draws) == pytest.approx(0.8, abs=0.02)
    assert np.var(draws) == pytest.approx(0.8 * 0.2 / 10, rel=0.2)
