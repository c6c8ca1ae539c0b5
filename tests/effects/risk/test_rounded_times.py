"""Times that were rounded up: what is said, how large it is said to be, and whether the remedy works."""

import re

import numpy as np
import pandas as pd
import pytest
from support import COLUMNS, ROTTERDAM, numbers

import causurv as cs

PLAIN = COLUMNS | {"covariates": [], "method": "unadjusted"}


def said(fit):
    return " ".join(warning for warning in fit.warnings if "is coarse" in warning)


def size(fit):
    return float(re.search(r"up to ([\d.]+) standard", said(fit))[1])


def life_table(dropouts):
    """In each arm 1,000 subjects, with 200 events in each of two years, and `dropouts` in the first."""
    one = np.repeat([[1, 1], [1, 0], [2, 1], [2, 0]], [200, dropouts, 200, 600 - dropouts], axis=0)
    return pd.DataFrame(np.vstack([one, one]), columns=["time", "event"]).assign(a=np.repeat([0, 1], 1000))


def test_dropouts_are_sized_by_the_actuarial_life_table():
    fit = cs.risk(life_table(400), **PLAIN, horizon=1)
    assert size(fit) == pytest.approx((200 / 800 - 200 / 1000) / numbers(fit)[0, 1], abs=0.05)
    assert "a dropout" in said(fit) and "an event falls" not in said(fit)


@pytest.mark.parametrize(
    ("function", "horizon", "shift"), [(cs.time_lost, 2, 0.2), (cs.restricted_mean, 2, 0.2), (cs.risk, 1.5, 0.1)]
)
def test_events_are_sized_by_spreading_them_over_their_interval(function, horizon, shift):
    fit = function(life_table(0), **PLAIN, horizon=horizon)
    assert size(fit) == pytest.approx(shift / numbers(fit)[0, 1], abs=0.05)
    assert "an event falls" in said(fit) and "a dropout" not in said(fit)


def test_nothing_is_said_where_rounding_cannot_matter():
    assert not said(cs.risk(life_table(0), **PLAIN, horizon=[1, 2]))
    assert not said(cs.hazard_ratio(life_table(400), **PLAIN, horizon=2))  # The arms lose as many.
    days = cs.datasets.rotterdam()
    assert not said(cs.restricted_mean(days, **ROTTERDAM, horizon=[100, 1826]))
    months = days.assign(days=np.ceil(days["days"] / 30))
    assert not said(cs.risk(months, **ROTTERDAM, horizon=60))


@pytest.mark.parametrize(
    "name", ["registry-mid-year-dropout", "registry-mid-year-dropout-restricted-mean", "hazard-ratio-mid-year-dropout"]
)
def test_dropout_within_a_year_is_warned_of_and_spreading_the_times_gives_the_truth(name):
    design = cs.simulation.designs()[name]
    data = cs.simulation.simulate(design, 10_000, seed=1)
    target = next(iter(design.truth.values()))
    recorded, spread = (design.analyses[analysis](data, 0) for analysis in ("default", "spread"))
    (biased, error), (repaired, own_error) = numbers(recorded)[0], numbers(spread)[0]
    assert abs(biased - target["value"]) > 2 * error and "a dropout" in said(recorded)
    assert abs(repaired - target["value"]) < 2 * own_error and not said(spread)
