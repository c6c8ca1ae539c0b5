"""`hazard_difference` on cohorts with a rare arm, few events or coarse times."""

import re
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import COLUMNS, numbers

import causurv as cs
from causurv.simulation.designs import registry_rates

DESIGNS = {design.name.removeprefix("registry-hazard-"): design for design in registry_rates.designs()}
analyse = partial(cs.hazard_difference, **COLUMNS, covariates=["age", "frail"])


def cohort(n, **settings):
    return registry_rates.cohort(n, np.random.default_rng(1), **settings)


def said(fit):
    return " ".join(fit.warnings)


@pytest.mark.parametrize("design", ["rare-treatment", "rare-control"])
def test_the_default_trim_leaves_a_rare_arm_doubly_robust(design):
    data = cs.simulation.simulate(DESIGNS[design], seed=1)
    fit, unclipped, fixed = (
        numbers(analyse(data, outcome_model="a", **o))[0] for o in ({}, {"trim": 0}, {"trim": 0.01})
    )
    assert abs(fit[0] - unclipped[0]) < 0.05 * fit[1] < 0.5 * fit[1] < abs(fixed[0] - unclipped[0])


def test_whole_years_are_warned_of_with_the_size_of_the_bias_and_the_remedy_works():
    exact, rounded = analyse(cohort(5000)), analyse(data := cohort(5000, whole_years=True))
    (target, error), (biased, own_error) = numbers(exact)[0], numbers(rounded)[0]
    stated = float(re.search(r"'time' is coarse.* about ([\d.]+) standard errors", said(rounded))[1])
    assert stated == pytest.approx((target - biased) / own_error, rel=0.35)
    spread = DESIGNS["coarse-times"].analyses["spread"](data, 0)
    assert abs(numbers(spread)[0, 0] - target) < 0.4 * error
    assert not exact.warnings and not spread.warnings


def test_ties_that_do_no_harm_are_not_warned_of():
    data = cohort(2000)
    assert not analyse(data.assign(time=np.ceil(data["time"] * 12))).warnings


@pytest.mark.parametrize("arm", [0, 1])
def test_an_arm_with_no_events_gets_its_poisson_limit(arm):
    data = cohort(3000, log_odds=-6 if arm else 6)
    data["event"] *= data["a"] != arm
    fit = analyse(data, method=["unadjusted", "balanced", "ipw"])
    table, side = fit.to_frame(), 1 if arm else -1
    limit = "conf_high" if arm else "conf_low"
    highest_rate = -np.log(0.025) / data["time"][data["a"] == arm].sum()
    margins = side * (table[limit] - table["estimate"])
    assert_allclose(margins[0], np.hypot(highest_rate, 1.959964 * table["std_error"][0]))
    assert (margins >= highest_rate).all() and f"Nobody with a = {arm}" in said(fit)
    at_its_p_value = analyse(data, method="unadjusted", level=1 - table["p_value"][0]).to_frame()
    assert at_its_p_value[limit][0] == pytest.approx(0, abs=1e-8)


def test_few_events_are_counted_and_so_is_what_weights_leave_of_them():
    few = cohort(2000, log_odds=-5)
    events = few["event"][few["a"] == 1].sum()
    assert f"Those with a = 1 have {events} events" in said(analyse(few))
    data = cohort(600).assign(w=lambda d: np.where(d.index < 10, 1000, 1))
    assert "unequal weights make worth about" in said(analyse(data, weights="w"))
    assert not analyse(data).warnings
