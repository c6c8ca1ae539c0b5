"""The shortcut that forests take on many rows."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import causurv as cs
from causurv.learners.forest.ensemble import RegressionForest


def sample(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 2))
    time = np.ceil(20 * rng.exponential(np.where(np.abs(x[:, 0]) < 0.5, 0.2, 1)))
    return x, time, rng.random(n) < 0.7


@pytest.mark.parametrize(
    ("rows", "sizes"), [(10_000, (200, 100, 0.632)), (40_000, (100, 100, 0.316)), (1_000_000, (50, 250, 0.158))]
)
def test_automatic_forests_thin_out_beyond_ten_thousand_rows(rows, sizes):
    assert RegressionForest("auto", min_samples_leaf="sqrt", max_samples="auto")._sizes(rows) == sizes
    assert RegressionForest()._sizes(rows) == (200, 15, 0.632)


def test_a_small_automatic_forest_is_the_default_forest():
    x, time, event = sample(200)
    automatic, default = cs.HazardForest("auto", max_samples="auto"), cs.HazardForest()
    assert_array_equal(automatic.fit(x, (time, event)).predict(x), default.fit(x, (time, event)).predict(x))
