import numpy as np
import pytest
import torch

from rlpo.envs import accounting
from rlpo.envs.accounting import Costs


@pytest.fixture(params=["numpy", "torch"])
def array(request):
    return np.array if request.param == "numpy" else lambda x: torch.tensor(np.array(x))


def test_cash_is_not_charged_as_a_trade(array):
    cost = accounting.trading_cost(array([1.0, 0]), array([0.0, 0]), Costs(array([0.001, 0.001])))
    assert float(cost) == pytest.approx(0.001)


def test_each_kind_of_cost_matches_hand_value(array):
    # Trades of 0.25, 0.04 and 0 at four times the starting wealth:
    # linear 0.25 * 0.001 + 0.04 * 0.005 = 0.00045; impact 0.01 * 2 * (0.125 + 0.008) = 0.00266;
    # two fees of 0.0002 / 4 = 0.0001.
    costs = Costs(array([0.001, 0.005, 0.1]), array([0.01] * 3), fixed=0.0002)
    cost = accounting.trading_cost(array([0.5, 0.2, 0.3]), array([0.25, 0.24, 0.3]), costs, 4.0)
    assert float(cost) == pytest.approx(0.00045 + 0.00266 + 0.0001)


def test_gross_return_counts_cash_and_borrow_fees(array):
    # 0.9 * 10% - 0.3 * 20% + 0.4 cash * 1% - 0.3 short * 2% fee = 2.8%
    gross = accounting.gross_return(array([0.9, -0.3]), array([0.1, 0.2]), 0.01, array([0.5, 0.02]))
    assert float(gross) == pytest.approx(0.028)


def test_holdings_drift_with_returns(array):
    drifted = accounting.drift(array([[0.5, 0.5]]), array([[0.2, 0.0]]), array([0.1]))
    np.testing.assert_allclose(drifted, [[6 / 11, 5 / 11]])


def test_net_return_compounds_cost_and_stops_at_ruin(array):
    net = accounting.net_return(array([0.1, -1.5, -2.0]), array([0.01, 0.01, 2.0]))
    np.testing.assert_allclose(net, [0.99 * 1.1 - 1, -1, -1])
    left = accounting.drift(
        array([[2.0, -1], [2.0, -1]]), array([[0, 1.0], [0, 2.0]]), array([-1.0, -2])
    )
    np.testing.assert_array_equal(left, np.zeros((2, 2)))


def test_the_ledger_has_the_gradient_of_finite_differences():
    torch.manual_seed(0)
    returns, holdings = 0.1 * torch.randn(2, 5, 3, dtype=torch.float64)
    costs = Costs(torch.full((3,), 0.01).double(), torch.full((3,), 0.02).double())

    def ledger(weights):
        gross = accounting.gross_return(weights, returns, 0.01, costs.linear)
        net = accounting.net_return(gross, accounting.trading_cost(weights, holdings, costs))
        return net, accounting.drift(weights, returns, gross)

    assert torch.autograd.gradcheck(ledger, torch.randn(5, 3).double().requires_grad_())
