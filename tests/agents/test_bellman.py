import math

import numpy as np
import pytest
from scipy.stats import wasserstein_distance

from rlpo import InputError
from rlpo.agents import risk
from rlpo.agents.bellman import BellmanOperator

TRANSITIONS = np.array([[0.7, 0.2, 0.1], [0.3, 0.3, 0.4], [0.0, 0.5, 0.5]])
REWARDS = np.array([[1.0, -2.0, 0.5], [0.0, 0.3, -1.0], [2.0, 1.0, -0.5]])


def test_the_shifted_target_matches_hand_value():
    # The worst half of Z' is -2, so rho(-Z') = 2 and every atom is lowered by 0.1 * 2.
    operator = BellmanOperator(0.5, 0.1, risk.CVaR(0.5))
    target = operator(np.array(1.0), np.array([-2.0, 4.0]), np.array([0.5, 0.5]))
    np.testing.assert_allclose(target, [1 - 1 - 0.2, 1 + 2 - 0.2])


def test_a_sure_reward_has_the_closed_form_fixed_point():
    operator, atoms = BellmanOperator(0.8, 0.1, risk.Wasserstein(0.5)), np.zeros(1)
    for _ in range(400):
        atoms = operator(np.array(2.0), atoms, np.ones(1))
    assert atoms[0] == pytest.approx((2 - 0.1 * 0.5) / (1 - 0.8 - 0.1))


def measured_rates(operator):
    """sup W1(TZ, TZ') / sup W1(Z, Z') on a three-state MDP, for many pairs, without projection."""
    rng, probs = np.random.default_rng(0), np.full(20, 1 / 20)
    for trial in range(40):
        first = np.sort(rng.normal(size=(3, 20)))
        moves = [rng.normal(size=(3, 20)), np.ones(20), -np.eye(20)[0]]
        second = first + moves[trial % 3]
        before = max(map(wasserstein_distance, first, second))
        after = 0
        for state in range(3):
            mass = np.outer(TRANSITIONS[state], probs).ravel()
            laws = [operator(REWARDS[state], z, probs).ravel() for z in (first, second)]
            after = max(after, wasserstein_distance(*laws, mass, mass))
        yield after / before


def test_the_standard_operator_contracts_at_exactly_gamma():
    assert max(measured_rates(BellmanOperator(0.9, 0.0, risk.CVaR()))) == pytest.approx(0.9)


@pytest.mark.parametrize(
    "measure",
    [
        risk.Wasserstein(),
        risk.CVaR(0.05),
        risk.Wang(),
        risk.ProportionalHazards(),
        risk.Spectral(),
        risk.Entropic(),
        risk.EVaR(0.2),
        risk.WorstCase(),
    ],
)
def test_the_shifted_operator_contracts_within_its_bound(measure):
    modulus = measure.modulus(n_atoms=20)
    operator = BellmanOperator.guarded(0.8, "auto", measure, modulus)
    assert 0.8 < max(measured_rates(operator)) <= 0.8 + operator.shift * modulus + 1e-9 < 1


def test_auto_is_half_the_largest_shift_and_zero_where_none_is_certified():
    assert BellmanOperator.guarded(0.9, "auto", risk.CVaR(), 20).shift == pytest.approx(0.0025)
    assert BellmanOperator.guarded(0.9, "auto", risk.Neutral(), 1).shift == 0
    unbounded = BellmanOperator.guarded(0.9, "auto", risk.EVaR(), math.inf)
    assert unbounded.shift == 0 and "no finite Wasserstein modulus" in unbounded.note


@pytest.mark.parametrize("shift", [0.005, 0.2])
def test_the_guard_names_the_largest_shift_unless_it_is_turned_off(shift):
    with pytest.raises(InputError, match=r"below 0\.005"):
        BellmanOperator.guarded(0.9, shift, risk.CVaR(), 20)
    unguarded = BellmanOperator.guarded(0.9, shift, risk.CVaR(), 20, guard=False)
    assert unguarded.shift == shift and "may diverge" in unguarded.note
