from dataclasses import replace

import numpy as np
import pytest

from rlpo import Market
from rlpo.envs.features import ASSET_FEATURES, Scaler, compute_features
from tests.markets import ragged_market, random_market, table


def features_at(market, rows):
    rows = np.array(rows)
    return compute_features(market, rows, market.priced[rows])


@pytest.mark.parametrize("row", [0, 3, 90, 140, 250, 1400])
def test_a_row_of_the_batch_equals_what_its_own_past_gives(row):
    market = ragged_market(1500)
    batch = features_at(market, range(1500))[row]
    alone = features_at(market.rows(0, row + 1), [row])[0]
    for name, values in vars(batch).items():
        np.testing.assert_allclose(values, getattr(alone, name), rtol=1e-4, atol=1e-5, err_msg=name)


def test_volatility_and_correlation_match_pandas():
    market = random_market(600)
    year = market.frame().iloc[-252:]
    features = features_at(market, [599])
    np.testing.assert_allclose(features.volatility[0], year.std(), rtol=0.03)
    correlation = features.asset[0, :, ASSET_FEATURES.index("correlation")]
    np.testing.assert_allclose(correlation, year.corrwith(year.mean(axis=1)), atol=0.01)


def test_flat_prices_give_finite_features():
    raw = features_at(Market.from_prices(table(np.ones((50, 2)))), range(50))
    scaled = Scaler.fit(raw)(raw)
    assert not scaled.asset.any() and (scaled.volatility > 0).all()


def test_the_scaler_standardises_with_the_training_rows_and_reads_missing_as_zero():
    signal = np.array([[1.0], [3.0], [np.nan], [4.0], [100.0]])
    raw = features_at(replace(random_market(5), signals=signal), range(5))
    assert Scaler.fit(raw[:3])(raw).market[:, -1].tolist() == [-1, 1, 0, 2, 5]
