from dataclasses import replace

import numpy as np
import pytest

from rlpo.agents import static
from rlpo.agents.protocol import SolveError

CLASSES = [static.MixtureMeanVariance, static.MixtureCVaR]
LABELS = np.arange(200) % 10 == 0


@pytest.fixture
def stressed(returns):
    return np.where(LABELS[:, None], 3 * returns[:, ::-1] - 0.02, returns)


@pytest.mark.parametrize("cls", CLASSES)
def test_the_conic_and_the_subgradient_solver_agree(stressed, cls):
    agent = cls(stress_signal="0", share_radius=0.1, radius=0.05, steps=1500)
    conic, descent = (
        replace(agent, solver=solver).weights(stressed, signals=LABELS)
        for solver in ("conic", "subgradient")
    )
    np.testing.assert_allclose(conic, descent, atol=5e-3)


@pytest.mark.parametrize("cls", CLASSES)
def test_two_assets_by_brute_force(stressed, cls):
    returns, q = stressed[:, :2], np.linspace(0.02, 0.18, 41)[:, None]
    r, level = 0.2 * q * (1 - q) ** 9, np.linspace(-0.03, 0.08, 1101)

    def worst(first):
        w = np.array([first, 1 - first])
        normal, stress = (returns[rows] @ w[:, None] for rows in (~LABELS, LABELS))
        if cls is static.MixtureMeanVariance:
            calm = ((normal - level) ** 2 - 0.1 * normal).mean(0)
            spread = np.sqrt(((stress - level - 0.05) ** 2).mean(0))
            wild = (r * np.linalg.norm(w) + spread) ** 2 - 0.1 * level - 0.1**2 / 4
            return ((1 - q) * calm + q * wild).max(0).min()
        calm, wild = ((200 * (-y - level).clip(min=0) - y).mean(0) for y in (normal, stress))
        return (10 * level + (1 - q) * calm + q * (wild + r * 201 * w.max())).max(0).min()

    grid = np.linspace(0, 1, 101)
    expected = grid[np.argmin([worst(first) for first in grid])]
    weights = cls(stress_signal="0", share_radius=0.08, radius=0.2).weights(returns, signals=LABELS)
    assert weights[0] == pytest.approx(expected, abs=0.011)


def test_no_ambiguity_gives_the_sample_average_portfolios(returns):
    sure = {"radius": 0, "share_radius": 0}
    for mixture, plain in [
        (static.MixtureCVaR(**sure), static.MeanRisk(risk_aversion=10)),
        (static.MixtureMeanVariance(**sure), static.MeanVariance(risk_aversion=20 * 199 / 200)),
    ]:
        np.testing.assert_allclose(mixture.weights(returns), plain.weights(returns), atol=2e-4)


@pytest.mark.parametrize("cls", CLASSES)
def test_a_huge_radius_gives_equal_weight(returns, cls):
    np.testing.assert_allclose(cls(radius=100).weights(returns), 0.2, atol=1e-3)


def test_labels_without_a_stress_row_name_the_cause(returns):
    with pytest.raises(SolveError, match="marks 0 of"):
        static.MixtureCVaR(stress_signal="0").weights(returns, signals=np.zeros(200))


@pytest.mark.parametrize("radius", [1e3, 1e4, 1e5])
def test_a_radius_far_above_the_volatility_is_still_solved(stressed, radius):
    agent = static.MixtureMeanVariance(stress_signal="0", radius=radius)
    np.testing.assert_allclose(agent.weights(stressed, signals=LABELS), 0.2, atol=1e-3)
