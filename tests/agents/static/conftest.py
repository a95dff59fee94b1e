import cvxpy as cp
import numpy as np
import pandas as pd
import pytest


@pytest.fixture(scope="session")
def simulate():
    """Daily returns with a common factor, fat tails, and unequal means and volatilities."""

    def make(rows=200, assets=5, seed=0):
        generator = np.random.default_rng(seed)
        common = generator.standard_t(5, (rows, 1)) * np.linspace(0.003, 0.008, assets)
        own = generator.standard_t(5, (rows, assets)) * np.linspace(0.006, 0.012, assets)
        return pd.DataFrame(
            common + own + np.linspace(0.0003, 0.001, assets),
            index=pd.bdate_range("2020-01-01", periods=rows),
            columns=[f"S{i}" for i in range(assets)],
        )

    return make


@pytest.fixture(scope="session")
def returns(simulate):
    """[200, 5] as a plain array."""
    return simulate().to_numpy()


@pytest.fixture(scope="session")
def by_cvxpy():
    """The weights that minimise objective(w): a second, independent statement of a program."""

    def solve(n_assets, objective, constraints=lambda w: [], long_only=True):
        w = cp.Variable(n_assets)
        simplex = [cp.sum(w) == 1, w >= 0] if long_only else []
        problem = cp.Problem(cp.Minimize(1e3 * objective(w)), [*simplex, *constraints(w)])
        problem.solve(cp.CLARABEL)
        assert problem.status.startswith("optimal")
        return w.value

    return solve


@pytest.fixture(scope="session")
def simplex_grid():
    """Every long-only portfolio of three assets, in steps of 0.01."""
    return np.array([(i, j, 100 - i - j) for i in range(101) for j in range(101 - i)]) / 100
