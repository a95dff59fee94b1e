"""Is a difference in Sharpe ratio or CVaR more than luck?

Both metrics are written as the mean of one term per row (the metric plus its influence function).
A paired difference is then a plain mean, which the block bootstrap and the model confidence set
know how to test.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from rlpo.envs.arrays import Floats
from rlpo.evaluation import bootstrap, metrics

LEVEL = 0.05
"""The chance of any false finding among all the comparisons of one call."""

MIN_ROWS = 24
"""With fewer rows the worst 5% is about one row, and nothing is tested."""

SIGNS = {"sharpe": 1, "cvar": -1}
"""The tested metrics, and whether more is better."""

_RESULTS = ["difference", "low", "high", "p_value"]
_DETAILS = ["p_value_uncorrected", "standard_error"]
_SOLVER_NOISE = 1e-8
_DRAWS = 4999
_DRAWS_PER_TEST = 100


def sharpe_terms(excess: Floats, periods_per_year: float) -> Floats:
    """Terms whose mean is the Sharpe ratio S: S + sqrt(P) z - S (z^2 - mean z^2) / 2.

    z is the standardised excess return. Shapes: [..., T] -> [..., T]; NaN where S is undefined.
    """
    ratio = metrics.sharpe(excess, periods_per_year)[..., None]
    spread = excess.std(-1, ddof=1, keepdims=True).clip(min=metrics.ROUNDING)
    z = (excess - excess.mean(-1, keepdims=True)) / spread
    curvature = z**2 - (z**2).mean(-1, keepdims=True)
    terms: Floats = ratio + math.sqrt(periods_per_year) * z - ratio * curvature / 2
    return terms


def cvar_terms(returns: Floats) -> Floats:
    """Terms whose mean is the CVaR: b + (L - b)+ / alpha, at the loss b where the tail begins.

    Shapes: [..., T] -> [..., T].
    """
    last = math.ceil(metrics.TAIL * returns.shape[-1]) - 1
    edge = -np.partition(returns, last, axis=-1)[..., last, None]
    terms: Floats = edge + (-returns - edge).clip(min=0) / metrics.TAIL
    return terms


def paired_tests(
    returns: Mapping[str, ArrayLike],
    pairs: Sequence[tuple[str, str]],
    periods_per_year: float,
    risk_free: ArrayLike = 0.0,
    *,
    seed: int = 0,
    draws: int | None = None,
) -> pd.DataFrame:
    """Test each (strategy, benchmark) pair's differences in Sharpe ratio and in CVaR.

    A studentised stationary bootstrap (after Ledoit and Wolf 2008) draws the same blocks of rows
    for every strategy. `low`, `high` and `p_value` hold for the whole table at once, by Westfall
    and Young's smallest-p correction, so an interval excludes 0 exactly when p_value <= 0.05.

    Args:
        returns: by name, net returns [T], or [S, T] for a strategy with S seeds. Its metric is
            the mean over seeds, and the seeds are resampled as well as the rows.
        draws: resamples; by default 4,999, and more for over 50 tests.

    Returns:
        A row per pair and metric. Its `finding` is better, worse, indistinguishable, identical
        or untested.
    """
    series = {name: _by_seed(returns[name]) for pair in pairs for name in pair}
    terms = _terms(series, periods_per_year, risk_free)
    tests = [(*pair, metric) for pair in pairs for metric in SIGNS]
    table = pd.DataFrame(tests, columns=["strategy", "benchmark", "metric"])
    table[[*_RESULTS, *_DETAILS, "block_length"]] = np.nan
    table["finding"] = "untested"
    if not tests:
        return table
    gaps = np.array([terms[a, m].mean(0) - terms[b, m].mean(0) for a, b, m in tests])
    apart = np.array([series[a].mean(0) - series[b].mean(0) for a, b, _ in tests])
    same = np.abs(apart).max(-1) < _SOLVER_NOISE
    table["difference"] = gaps.mean(-1)
    table.loc[same, [*_RESULTS, *_DETAILS, "finding"]] = [0.0, 0.0, 0.0, 1.0, 1.0, 0.0, "identical"]
    tested = ~same & np.isfinite(gaps).all(-1) & (gaps.shape[1] >= MIN_ROWS)
    if not tested.any():
        return table

    rng = np.random.default_rng(seed)
    draws = draws or max(_DRAWS, _DRAWS_PER_TEST * int(tested.sum()) - 1)
    # Returns are nearly uncorrelated in time; it is their size that clusters, and needs the block.
    sizes = np.abs([*apart[tested], *(rows.mean(0) for rows in series.values())])
    block = bootstrap.block_length(np.concatenate([gaps[tested], sizes]))
    luck = {key: bootstrap.seed_luck(rows.mean(-1), draws, rng) for key, rows in terms.items()}
    seed_luck = np.array([luck[a, m] - luck[b, m] for a, b, m in tests])
    error, pivots = bootstrap.studentise(gaps[tested], seed_luck[tested], block, rng)
    difference = gaps[tested].mean(-1)
    critical, corrected, alone = bootstrap.simultaneous(np.abs(difference) / error, pivots, LEVEL)
    table.loc[tested, ["low", "high", "p_value", *_DETAILS]] = np.column_stack(
        [difference - critical * error, difference + critical * error, corrected, alone, error]
    )
    table.loc[tested, "block_length"] = block
    ahead = difference * table["metric"].map(SIGNS).to_numpy()[tested] > 0
    table.loc[tested, "finding"] = np.where(
        corrected > LEVEL, "indistinguishable", np.where(ahead, "better", "worse")
    )
    return table


def confidence_set(
    returns: Mapping[str, ArrayLike],
    periods_per_year: float,
    risk_free: ArrayLike = 0.0,
    *,
    seed: int = 0,
    draws: int = 1000,
) -> pd.DataFrame:
    """Model confidence set p-values (Hansen, Lunde and Nason 2011), by strategy and metric.

    The strategies with p >= 0.05 include the truly best one with 95% confidence. `returns` is as
    in `paired_tests`; a strategy with several seeds enters as their mean.
    """
    from arch.bootstrap import MCS

    series = {name: _by_seed(rows) for name, rows in returns.items()}
    terms = _terms(series, periods_per_year, risk_free)
    paths = {name: rows.mean(0) for name, rows in series.items()}
    table = pd.DataFrame(np.nan, index=list(series), columns=list(SIGNS))
    if min(map(len, paths.values())) < MIN_ROWS:
        return table
    # The test divides by each pair's variance, so strategies that coincide enter it once.
    twin = {
        name: next(n for n in paths if np.abs(paths[n] - path).max() < _SOLVER_NOISE)
        for name, path in paths.items()
    }
    block = math.ceil(bootstrap.block_length(np.abs(list(paths.values()))))
    for metric, sign in SIGNS.items():
        losses = pd.DataFrame({n: -sign * terms[n, metric].mean(0) for n in twin.values()})
        losses = losses.dropna(axis=1)
        p_values = pd.Series(1.0, index=losses.columns)
        if losses.shape[1] > 1:
            # A sure difference has no variance either; a trace of noise makes it a certain one.
            trace = metrics.ROUNDING * np.random.default_rng(seed).standard_normal(losses.shape)
            test = MCS(losses + trace, LEVEL, draws, block, seed=seed)
            test.compute()
            p_values = test.pvalues["Pvalue"]
        table[metric] = p_values.reindex(list(twin.values())).to_numpy()
    return table


def deflated_sharpe(excess: ArrayLike, n_trials: int, spread: float) -> float:
    """Confidence that a Sharpe ratio beats the luckiest of `n_trials` worthless ones.

    DSR = Phi((S - S0) sqrt(T - 1) / sqrt(1 - skew S + (kurtosis - 1) S^2 / 4)), with S per row
    and S0 = spread x `expected_maximum(n_trials)` (Bailey and Lopez de Prado 2014).

    Args:
        excess: [T] excess returns.
        spread: the standard deviation of the trials' Sharpe ratios, per row.
    """
    rows = np.asarray(excess, dtype=np.float64)
    ratio = float(metrics.sharpe(rows, 1))
    if math.isnan(ratio):
        return math.nan
    z = (rows - rows.mean()) / rows.std()
    variance = 1 - (z**3).mean() * ratio + ((z**4).mean() - 1) * ratio**2 / 4
    margin = ratio - spread * expected_maximum(n_trials)
    return NormalDist().cdf(margin * math.sqrt((len(rows) - 1) / max(variance, metrics.ROUNDING)))


def expected_maximum(n: int) -> float:
    """E max of n standard normals ~ (1 - g) Phi^-1(1 - 1/n) + g Phi^-1(1 - 1/(n e)), g Euler's."""
    if n == 1:
        return 0.0
    point, g = NormalDist().inv_cdf, np.euler_gamma
    return (1 - g) * point(1 - 1 / n) + g * point(1 - 1 / (n * math.e))


def _by_seed(returns: ArrayLike) -> Floats:
    return np.atleast_2d(np.asarray(returns, dtype=np.float64))


def _terms(
    series: Mapping[str, Floats], periods_per_year: float, risk_free: ArrayLike
) -> dict[tuple[str, str], Floats]:
    """The terms [S, T] of each (strategy, metric)."""
    terms = {}
    for name, rows in series.items():
        terms[name, "sharpe"] = sharpe_terms(rows - np.asarray(risk_free), periods_per_year)
        terms[name, "cvar"] = cvar_terms(rows)
    return terms
