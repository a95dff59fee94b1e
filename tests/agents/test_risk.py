import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from rlpo import InputError
from rlpo.agents import risk

LOSSES, PROBS = np.array([1.0, 4.0, -2.0]), np.array([0.5, 0.1, 0.4])
NORMAL = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)
MEASURES = [
    risk.Neutral(),
    risk.Wasserstein(0.1),
    risk.CVaR(0.2),
    risk.Wang(0.75, chord=0.05),
    risk.ProportionalHazards(0.5, chord=0.04),
    risk.Spectral(),
    risk.Entropic(0.5),
    risk.EVaR(0.3),
    risk.WorstCase(),
]


@pytest.mark.parametrize("array", [np.array, torch.tensor])
@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        (risk.Neutral(), 0.5 + 0.4 - 0.8),
        (risk.Wasserstein(0.25), 0.35),
        # The worst quarter is all of the 4 (0.1) and 0.15 of the 1.
        (risk.CVaR(0.25), (0.4 + 0.15) / 0.25),
        (risk.CVaR(1.0), 0.1),
        # Cumulative masses from the worst are 0.1, 0.6 and 1.
        (risk.ProportionalHazards(0.5), 4 * 0.1**0.5 + (0.6**0.5 - 0.1**0.5) - 2 * (1 - 0.6**0.5)),
        # The chord to (0.25, 0.5) gives g(0.1) = 0.2.
        (risk.ProportionalHazards(0.5, 0.25), 4 * 0.2 + (0.6**0.5 - 0.2) - 2 * (1 - 0.6**0.5)),
        # Phi(-1.281552 + 1) = 0.389144 and Phi(0.253347 + 1) = 0.894960.
        (risk.Wang(1.0), 4 * 0.389144 + (0.894960 - 0.389144) - 2 * (1 - 0.894960)),
        (risk.Spectral([0.25, 1], [0.5, 0.5]), (2.2 + 0.1) / 2),
        (risk.Spectral([0.1, 0.25, 1], [[0, 1, 0], [0.6, 0, 0.4]]), 0.6 * 4 + 0.4 * 0.1),
        (risk.Entropic(2.0), math.log(0.5 * math.e**2 + 0.1 * math.e**8 + 0.4 * math.e**-4) / 2),
        # The worst atom alone is within KL distance -log 0.05 of the law.
        (risk.EVaR(0.05), 4),
        (risk.WorstCase(), 4),
    ],
)
def test_measures_match_hand_values(array, measure, expected):
    assert float(measure(array(LOSSES), array(PROBS))) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("measure", "expected"),
    [
        (risk.CVaR(0.05), stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05),
        (risk.EVaR(0.05), math.sqrt(-2 * math.log(0.05))),
        (risk.Wang(0.6, chord=0), 0.6),
        (risk.Entropic(0.8), 0.4),
    ],
)
def test_measures_match_their_closed_forms_on_a_normal(measure, expected):
    assert measure(NORMAL) == pytest.approx(expected, rel=3e-3)


def test_evar_is_the_worst_mean_over_a_kl_ball():
    ball = {"type": "ineq", "fun": lambda q: -math.log(0.5) - stats.entropy(q, PROBS)}
    whole = {"type": "eq", "fun": lambda q: q.sum() - 1}
    worst = optimize.minimize(
        lambda q: -q @ LOSSES, PROBS, bounds=[(1e-9, 1)] * 3, constraints=[ball, whole], tol=1e-10
    )
    assert risk.EVaR(0.5)(LOSSES, PROBS) == pytest.approx(-worst.fun, abs=1e-6)


@pytest.mark.parametrize("measure", MEASURES)
def test_an_atom_without_probability_counts_for_nothing(measure):
    padded = measure(np.append(LOSSES, 1e4), np.append(PROBS, 0))
    assert padded == pytest.approx(measure(LOSSES, PROBS))


@pytest.mark.parametrize("measure", MEASURES)
@given(seed=st.integers(0, 2**31))
def test_no_measure_moves_by_more_than_its_modulus_allows(measure, seed):
    rng = np.random.default_rng(seed)
    first = rng.uniform(0, 2, 30)
    second = np.where(first == first.max(), 2, first) if seed % 2 else rng.uniform(0, 2, 30)
    bound = measure.modulus(30, width=2.0) * stats.wasserstein_distance(first, second)
    assert abs(measure(first) - measure(second)) <= bound + 1e-9


def test_moduli_match_hand_values():
    assert risk.CVaR(0.05).modulus() == 20
    assert risk.ProportionalHazards(0.5, chord=0.04).modulus() == pytest.approx(0.2 / 0.04)
    assert risk.Wang(1.0, chord=0.1).modulus() == pytest.approx(3.89144, abs=1e-5)
    assert risk.Spectral([0.1, 0.5], [0.2, 0.8]).modulus() == pytest.approx(2 + 1.6)
    assert risk.Entropic(2.0).modulus(width=0.5) == pytest.approx(math.e)
    assert risk.EVaR().modulus(32) == risk.WorstCase().modulus(32) == 32
    assert risk.Wang(chord=0).modulus() == risk.EVaR().modulus() == math.inf


@pytest.mark.parametrize("measure", MEASURES)
def test_gradients_in_atoms_and_probabilities_match_finite_differences(measure):
    torch.manual_seed(0)
    losses, logits = (torch.randn(2, 8, dtype=torch.float64, requires_grad=True) for _ in range(2))
    assert torch.autograd.gradcheck(lambda x, z: measure(x, z.softmax(-1)), (losses, logits))


@pytest.mark.parametrize(
    "build",
    [
        lambda: risk.CVaR(0),
        lambda: risk.EVaR(1.5),
        lambda: risk.ProportionalHazards(2),
        lambda: risk.Entropic(0),
        lambda: risk.Spectral([0.1, 0.2], [0.5, 0.6]),
        lambda: risk.Spectral(0.1, 1),
    ],
)
def test_a_bad_parameter_is_refused_by_its_key(build):
    with pytest.raises(InputError, match=r"risk\."):
        build()
