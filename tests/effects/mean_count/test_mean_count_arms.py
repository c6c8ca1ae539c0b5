"""The estimator of mean counts takes the arm as an axis."""

from dataclasses import replace

import literal
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import EVENTS, tied_events

import causurv as cs
from causurv.effects.mean_count.estimator import assemble
from causurv.options import Models

HORIZONS = np.array([3.0, 6.0])
METHODS = ["unadjusted", "g_rate", "g_pseudo"]


@pytest.fixture(scope="module")
def three_arms():
    two = cs.mean_count(tied_events(), **EVENTS, horizon=6, method="unadjusted")._estimator
    arms = replace(two.baseline.arms, labels=(0, 1, 2))
    baseline = replace(two.baseline, arms=arms, arm=np.arange(len(two.baseline.arm)) % 3)
    return assemble(Models(), METHODS, two.history, baseline, HORIZONS)


def test_the_weight_and_poisson_error_of_three_arms(three_arms):
    times, at_risk, events, _ = literal.recurrent_counting(tied_events())
    members = [three_arms.baseline.arm == arm for arm in range(3)]
    size = np.array([at_risk[own].sum(axis=0) for own in members]).clip(1e-100)
    variance = np.array([events[own].sum(axis=0) for own in members]) / size**2
    weight = 1 / (1 / size).sum(axis=0)
    expected = [(weight**2 * (times <= t)) @ (variance[arm] + variance[0]) for t in HORIZONS for arm in (1, 2)]
    assert_allclose(replace(three_arms, test="constant").poisson_error(), np.sqrt(expected))


@pytest.mark.parametrize("method", METHODS)
def test_relabelling_three_arms_reorders_their_scores(three_arms, method):
    history, baseline, renamed = three_arms.history, three_arms.baseline, np.array([2, 0, 1])
    other = assemble(Models(), METHODS, history, replace(baseline, arm=renamed[baseline.arm]), HORIZONS)
    first, second = (one.solve(history.sample.weights, [method], 0, True)[0][method] for one in (three_arms, other))
    for before, after in zip(first, second):
        assert_allclose(after.reshape(-1, 3)[:, renamed], before.reshape(-1, 3), atol=1e-6)
