"""Follow-up as registries record it: in whole years, without last rows, and with dropout that differs by arm."""

from functools import partial

import numpy as np
from support import COLUMNS, numbers

import causurv as cs
from causurv.simulation.designs.registry_counts import Registry, spread

analyse = partial(cs.mean_count, **COLUMNS, id="id", covariates=["x"], horizon=2, variance="influence", n_jobs=1)


def distances(fit, registry):
    """Of the two arms from the truth, in standard errors."""
    found = numbers(fit)[:2]
    return np.abs(found[:, 0] - [registry.mean(0), registry.mean(1)]) / found[:, 1]


def says(fit, words):
    return any(words in warning for warning in fit.warnings)


def test_dropout_within_a_year_is_warned_of_and_spreading_the_times_removes_most_of_the_bias():
    """About half leave each year, and so more of them early in it than a uniform draw has."""
    registry = Registry(informative=True, deaths=True, whole_years=True)
    data = registry(5000, np.random.default_rng(1))
    recorded, repaired = (analyse(one, terminal="death", censoring_model=True) for one in (data, spread(data, 0)))
    assert distances(recorded, registry).min() > 3 and says(recorded, "a dropout is seen through")
    assert (distances(repaired, registry) < distances(recorded, registry) / 3).all() and not says(repaired, "is coarse")


def test_whole_years_without_dropout_need_no_warning_unless_the_horizon_is_inside_one():
    data = Registry(whole_years=True)(1000, np.random.default_rng(1))
    data = data[data.groupby("id")["time"].transform("max") == 3]
    assert not analyse(data).warnings
    assert says(analyse(data, horizon=2.5), "an event falls at the end")


def test_dropout_that_cancels_out_over_the_arms_is_found_and_a_censoring_model_repairs_it():
    registry = Registry(crossing=True)
    data = registry(5000, np.random.default_rng(1))
    plain = analyse(data)
    assert distances(plain, registry).max() > 3 and says(plain, "Censoring depends")
    assert distances(analyse(data, censoring_model=True), registry).max() < 3


def test_a_table_without_last_rows_is_warned_of():
    data = Registry()(300, np.random.default_rng(1))
    has_events = data.groupby("id")["event"].transform("max") == 1
    assert says(analyse(data[(data["event"] == 1) | ~has_events]), "Follow-up ends at an event")
    assert not analyse(data).warnings
