"""Balance reads a packed design as it is stored, and finds what the whole matrix would give."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causurv as cs
from causurv.data.design.packed import PackedDesign
from causurv.nuisance import balance
from causurv.results.balance import distinct


def packed(columns):
    return PackedDesign.of_columns(len(columns[0]), columns, tuple(f"c{place}" for place in range(len(columns))))


def test_moments_of_a_packed_design_are_those_of_its_columns(monkeypatch):
    monkeypatch.setattr(balance, "_BLOCK_ROWS", 64)
    monkeypatch.setattr(balance, "_BLOCK_CELLS", 64)
    rng = np.random.default_rng(0)
    columns = [rng.random(200) < share for share in np.linspace(0, 1, 11)]
    columns[3:3] = [1e6 + rng.normal(size=200), np.full(200, 0.3)]
    order, weightings = rng.permutation(13), [rng.random(200), 1.0 * columns[7], np.zeros(200)]
    matrix = np.column_stack(columns)[:, order]
    mean, variance = balance.moments(packed(columns).columns(order), weightings)
    for place, weights in enumerate(weightings[:2]):
        expected = np.average(matrix, 0, weights)
        assert_allclose(mean[place], expected, rtol=1e-12)
        assert_allclose(variance[place], np.average((matrix - expected) ** 2, 0, weights), rtol=1e-9, atol=1e-20)
        assert ((variance[place] == 0) == (np.ptp(matrix[weights > 0], axis=0) == 0)).all()
    assert np.isnan(mean[2]).all() and np.isnan(variance[2]).all()


def test_imbalance_is_found_in_any_column_of_a_packed_design():
    rng, arm = np.random.default_rng(0), np.arange(6000) % 3
    columns = [rng.random(6000) < 0.3 for _ in range(9)]
    columns += [rng.random(6000) < 0.9 - 0.3 * (arm == 2), rng.normal(size=6000), rng.normal(0, 1 + 0.2 * (arm == 1))]
    with pytest.warns(cs.FitWarning, match=r"leaves 'c9'(,| and) 'c11' further"):
        balance.review_balance(packed(columns), arm, np.full((6000, 3), 1 / 3), np.ones(6000), None)


@pytest.mark.parametrize("values", [[0, 0, 1], [1, 0, 1], [1, 1], [0], [0, -1, 1], [2, 0], []])
def test_distinct_values_are_in_order_of_appearance(values):
    assert distinct(pd.Series(values, dtype=np.int8)).tolist() == list(dict.fromkeys(values))
