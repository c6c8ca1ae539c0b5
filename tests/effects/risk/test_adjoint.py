"""The kernels that go by tiles and spans agree with the recursion written out for whole arrays."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from causurv.effects.hazard_ratio.risk_paths import _sums_of_steps
from causurv.effects.risk import adjoint
from causurv.effects.risk.recursion import Hazards, TimeAxis
from causurv.effects.risk.spans import TILE

ROWS, TIMES, FLOOR = TILE + 37, 11, 0.4
CASES = pytest.mark.parametrize(("causes", "grouped"), [(1, False), (2, True), (3, False)])


def inputs(causes, grouped):
    """Some chances are rescaled, some G reach their floor or 0, and the first tile leaves before the last times."""
    rng = np.random.default_rng(causes)
    size = np.where(np.arange(TIMES) == 5, 0.7, 0.07)[:, None]
    outcome, censoring = (
        Hazards(rng.random((models, TIMES, 1)) * size, rng.lognormal(0, 0.6, (models, ROWS)), grouped)
        for models in (causes, 1)
    )
    exit = np.sort(np.append(rng.integers(1, 8, TILE), rng.integers(8, TIMES + 1, ROWS - TILE)))
    return outcome, censoring, rng.random(ROWS), rng.random(ROWS), exit, rng.integers(-1, causes, ROWS)


def literal_steps(outcome, censoring, member, weight, exit, cause, floor=FLOOR):
    """dF as times by causes by rows, and G just before each row's last time."""
    q, g, steps = member, np.ones(ROWS), []
    for k in range(TIMES):
        increments, dropout = outcome.table[:, k] * outcome.scale, censoring.table[0, k] * censoring.scale[0]
        total = increments.sum(axis=0)
        chances = increments * ((1 - np.exp(-total)) / total if outcome.grouped else 1 / np.maximum(total, 1))
        inverse = (k < exit) * weight / np.maximum(g, floor)
        events = (k + 1 == exit) & (cause == np.arange(len(chances))[:, None])
        steps.append(chances * q + inverse * (events - chances))
        q = q - steps[-1].sum(axis=0)
        g = np.where(k + 1 < exit, g * (np.exp(-dropout) if censoring.grouped else np.maximum(1 - dropout, 0)), g)
    return np.array(steps), g


def slope(function):
    return (function(np.exp(1e-6)) - function(np.exp(-1e-6))) / 2e-6


def moved(hazards, factor, model, time=None):
    """With one model's increment at a time, or else at all times, multiplied by `factor`."""
    table = hazards.table.copy()
    table[model, slice(None) if time is None else time] *= factor
    return hazards._replace(table=table)


@CASES
@pytest.mark.parametrize("integrated", [False, True])
def test_derivatives_are_the_numerical_ones(causes, grouped, integrated):
    outcome, censoring, member, weight, *exits = inputs(causes, grouped)
    times, horizons = np.arange(1.0, TIMES + 1), np.array([0.5, 4.0, 6.5, 11.0])
    axis = TimeAxis(times, horizons, np.searchsorted(times, horizons, "right"), integrated)
    gains = (times <= horizons[:, None]) * (horizons[:, None] - times if integrated else 1)

    def phi(outcome=outcome, censoring=censoring, weight=weight):
        steps = literal_steps(outcome, censoring, member, weight, *exits)[0]
        return np.einsum("hk,kji->ijh", gains, steps).reshape(ROWS, -1)

    def in_increments(model, time=None):
        if model == causes:
            return slope(lambda factor: phi(censoring=moved(censoring, factor, 0, time)))
        return slope(lambda factor: phi(moved(outcome, factor, model, time)))

    found, models = adjoint.derivatives(outcome, censoring, axis, member, weight, *exits, FLOOR), range(causes + 1)
    by_jump = [[in_increments(model, time).sum(axis=0) for time in range(TIMES)] for model in models]
    assert_allclose(found.by_jump, by_jump, atol=1e-6)
    assert_allclose(found.by_row, [in_increments(model) for model in models], atol=1e-7)
    assert_allclose(found.by_weight, slope(lambda factor: phi(weight=weight * factor)), atol=1e-7)


@pytest.mark.parametrize("grouped", [False, True])
def test_derivatives_of_weighting_alone_are_the_numerical_ones(grouped):
    outcome, censoring, *follow_up = inputs(2, grouped)
    amounts = np.random.default_rng(0).integers(-1, 2, (ROWS, 3))
    counted = literal_steps(outcome, censoring, *follow_up)[1] > FLOOR

    def terms(factor=1.0, time=None):
        uncensored = literal_steps(outcome, moved(censoring, factor, 0, time), *follow_up)[1]
        return amounts[counted] / uncensored[counted, None]

    own = censoring._replace(scale=censoring.scale[:, counted])
    by_jump, by_row = adjoint.through_censoring(own, follow_up[2][counted], terms())
    assert_allclose(by_jump, [slope(lambda by, k=k: terms(by, k).sum(axis=0)) for k in range(TIMES)], atol=1e-6)
    assert_allclose(by_row, slope(terms), atol=1e-7)


@CASES
@pytest.mark.parametrize("proportional", [True, False])
def test_sums_of_steps_are_the_literal_ones(causes, grouped, proportional):
    outcome, censoring, *follow_up = inputs(causes, grouped)
    steps, uncensored = literal_steps(outcome, censoring, *follow_up)
    if not proportional:
        outcome, censoring = (
            Hazards(one.table * one.scale[:, None], np.ones_like(one.scale), grouped) for one in (outcome, censoring)
        )
    rng = np.random.default_rng(0)
    gradients, share = rng.normal(size=(TIMES, causes, 3)), rng.random(ROWS)
    gradients[3:, :, 0] = 0
    found = _sums_of_steps(outcome, censoring, gradients, share, *follow_up, FLOOR)
    for own, expected in zip(found, (steps @ share, np.einsum("kji,kjc->ic", steps, gradients), uncensored)):
        assert_allclose(own, expected, atol=1e-12)
