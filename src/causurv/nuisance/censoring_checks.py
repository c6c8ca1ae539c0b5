"""Checks of censoring: whether it depends on what a method assumes it does not, and who cannot reach the horizon."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from causurv.counts import Count, Sensitive
from causurv.data import limits
from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.data.ordering import in_order, runs
from causurv.data.risk_sets import group_sum
from causurv.data.shapes.sample import Baseline, Sample
from causurv.inference.estimate import wald_test
from causurv.learners.linear.cox import Cox
from causurv.learners.training import Response
from causurv.nuisance.arm_design import indicators
from causurv.nuisance.balance import moments
from causurv.nuisance.hazards import CENSORING_MODEL
from causurv.remarks import collect, note, retract, warn
from causurv.runtime.threads import slices

SIGNIFICANCE = 0.01
_MOST_COLUMNS = 100
_BLOCK_ROWS = 2048
FEWEST_TO_TEST = 20
_LEAST_SHARE = 0.02
_EXPECTED = 12  # So many of the group would have been seen, had it been censored like the others.
_STILL_FOLLOWED = 0.5


def censoring_p_values(
    sample: Sample, baseline: Baseline, dropout: Response, propensity: np.ndarray | None
) -> tuple[float, float]:
    """P-values of a Cox fit of censoring: for the treatment given the covariates, and for all terms."""
    dropouts = dropout.values.sum()
    if dropouts < FEWEST_TO_TEST:
        return 1.0, 1.0
    design = _terms(baseline, dropouts, propensity)
    with collect():
        model = Cox().fit(design, dropout, sample.weights, cluster=sample.cluster)
    arms = design.names[: baseline.arms.count - 1]
    return wald_p_value(model, arms, sample.weights), wald_p_value(model, design.names, sample.weights)


def interaction_p_value(sample: Sample, baseline: Baseline, dropout: Response, propensity: np.ndarray | None) -> float:
    """The p-value for covariates that drive censoring differently in each arm, which can cancel out overall."""
    arms = baseline.arms.count - 1
    fewest = np.bincount(baseline.arm, dropout.values).min()
    if fewest < FEWEST_TO_TEST:
        return 1.0
    design = _terms(baseline, fewest, propensity)
    pairs = list(product(range(arms), range(arms, len(design.names))))
    if not pairs:
        return 1.0
    names = tuple(f"product {place}" for place in range(len(pairs)))
    columns = (design.column(arm) * design.column(term) for arm, term in pairs)
    products = PackedDesign.of_columns(len(design), columns, names)
    with collect():
        model = Cox().fit(design.join(products), dropout, sample.weights, cluster=sample.cluster)
    return wald_p_value(model, names, sample.weights)


def wald_p_value(model: Cox, terms: Sequence[str], weights: np.ndarray) -> float:
    """The robust Wald test that these coefficients of a fit under `weights` are 0."""
    table = model.coefficients()
    # A coefficient that has run off has a small robust error; the model-based one then keeps it in check.
    excess = np.maximum(table["model_std_error"] ** 2 * weights.mean() - table["std_error"] ** 2, 0)
    estimate, covariance = table["estimate"].to_numpy(), model.covariance_ + np.diag(excess)
    own = np.flatnonzero(table["term"].isin(terms))
    return wald_test(estimate[own], covariance[np.ix_(own, own)])[2]


def score_test_p_value(
    sample: Sample, baseline: Baseline, values: np.ndarray, affected: int, propensity: np.ndarray | None
) -> float:
    """The p-value of a robust score test that `values`, which set `affected` subjects apart, depend on no term."""
    design, cluster, centred = _terms(baseline, affected, propensity), sample.cluster, values - values[0]
    weighted = sample.weights * (centred - np.average(centred, weights=sample.weights))
    mean, width = moments(design, [sample.weights])[0], len(design.names)
    total, squares = np.zeros(width), np.zeros((width, width))
    by_cluster = np.zeros((0 if cluster is None else int(cluster.max()) + 1, width))
    for rows in slices(len(design), _BLOCK_ROWS):
        scores = (design.rows(rows).dense() - mean) * weighted[rows, None]
        total += scores.sum(axis=0)
        if cluster is None:
            squares += scores.T @ scores
        else:
            present, place = np.unique(cluster[rows], return_inverse=True)
            by_cluster[present] += group_sum(place, scores, len(present))
    return wald_test(total, squares if cluster is None else by_cluster.T @ by_cluster)[2]


def _terms(baseline: Baseline, cases: float, propensity: np.ndarray | None) -> Design:
    """The treatment and the covariates. Those too many to fit are summarised by the propensity score."""
    design: Design = PackedDesign.of(indicators(baseline.arms, baseline.arm))
    few = len(baseline.covariates.names) <= min(_MOST_COLUMNS, cases / 5)
    if few:
        design = design.join(baseline.covariates)
    if propensity is not None and (not few or baseline.features is not None):
        design = design.join(
            Design(np.log(propensity[:, 1:] / propensity[:, :1]), ("propensity",) * (baseline.arms.count - 1))
        )
    return design


@dataclass(frozen=True)
class Closure:
    """A group, named by a covariate, of whom nobody is followed beyond `last`. Half can be followed to `usable`."""

    column: str
    group: str
    subjects: int
    last: float
    usable: float


def review_closure(frame: pd.DataFrame, time: np.ndarray, ended: np.ndarray, horizon: float) -> None:
    """Say so if a covariate sets the end of follow-up. `ended` marks those whose follow-up an event ended.

    That is also why a censoring model's coefficients run off, so its own warning, which blames rare categories,
    is withdrawn.
    """
    order = in_order(time)
    time, ended = time[order], ended[order]
    followed = _product_limit(time, ~ended)
    found = [
        closure
        for column in frame.columns
        if (closure := _closure(str(column), frame[column].iloc[order], time, ended, followed)) is not None
    ]
    if not found:
        return
    first = min(found, key=lambda closure: closure.last)
    withdrawn = retract(lambda said: said.code == "no_convergence" and said.fields.get("models") == (CENSORING_MODEL,))
    if first.last < horizon:
        is_level = first.group.startswith(f"{first.column} = ")  # The edge of a tail is some subject's value.
        warn(
            "horizon_out_of_reach",
            "None of the "
            + Count(first.subjects, "subject", of=len(time))
            + " with "
            + (first.group if is_level else Sensitive(first.group, f"{first.column} at one end of its range"))
            + " is followed "
            + Sensitive(f"beyond {first.last:g}", "for long")
            + f", so they cannot reach the horizon {horizon:g}. That happens to late entrants when a study closes on "
            "one date. Their outcomes are extrapolated, which double robustness does not protect. Use "
            f"horizon={first.usable:g} or less, or keep only the subjects who entered early enough.",
            column=first.column,
            subjects=first.subjects,
            time=first.last,
        )
    elif withdrawn:
        note(
            "covariate_ends_follow_up",
            f"{first.column!r} sets the end of follow-up, so its coefficient in the censoring model is unbounded. "
            "Every group can still reach the horizon.",
            column=first.column,
        )


def _closure(name: str, column: pd.Series, time: np.ndarray, ended: np.ndarray, followed: np.ndarray) -> Closure | None:
    """The group of this covariate that is cut off first, if chance and their own events do not explain it."""
    found = []
    for group, rows in _groups(name, column):
        own, own_ended = time[rows], ended[rows]
        later = np.searchsorted(time, own[-1], "right")
        if later == len(time) or len(rows) * followed[later] < _EXPECTED:
            continue
        if len(rows) * followed[later] * _before_last(own, own_ended) >= _EXPECTED:
            usable = own[np.flatnonzero(_product_limit(own, ~own_ended) >= _STILL_FOLLOWED)[-1]]
            found.append(Closure(name, group, len(rows), float(own[-1]), _rounded_down(float(usable))))
    return min(found, key=lambda closure: closure.last, default=None)


def _groups(name: str, column: pd.Series) -> Iterator[tuple[str, np.ndarray]]:
    """The common levels of a category, or the tails of a number.

    A large cohort skips a tail that has one of the last subjects: too few are left for it to be missed among them.
    """
    least = _LEAST_SHARE * len(column)
    is_number = pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)
    if not is_number:
        codes, levels = pd.factorize(column)
        for code in np.flatnonzero(np.bincount(codes[codes >= 0]) >= least):
            yield f"{name} = {levels[code]}", np.flatnonzero(codes == code)
        return
    values = np.asarray(column)
    thinned = np.sort(values[:: max(len(values) // 5000, 1)].astype(float))
    last = values[-_EXPECTED:] if len(values) >= limits.MANY_ROWS else values[:0]
    for sign, ordered in ((">=", thinned[::-1]), ("<=", thinned)):
        for edge in dict.fromkeys(ordered[(np.array([_LEAST_SHARE, 0.1, 0.3]) * len(ordered)).astype(int)]):
            within = np.greater_equal if sign == ">=" else np.less_equal
            if not within(last, edge).any():
                yield f"{name} {sign} {edge:g}", np.flatnonzero(within(values, edge))


def _product_limit(time: np.ndarray, happened: np.ndarray) -> np.ndarray:
    """For sorted times, the chance that this has not happened before each."""
    after = np.cumprod(1 - happened / np.arange(len(time), 0, -1))
    first_at_time = np.maximum.accumulate(np.arange(len(time)) * runs(time))
    return np.asarray(np.append(1.0, after)[first_at_time])


def _before_last(time: np.ndarray, happened: np.ndarray) -> float:
    """The last value of `_product_limit`."""
    earlier = np.flatnonzero(happened[: np.searchsorted(time, time[-1])])
    return float(np.prod(1 - 1 / (len(time) - earlier)))


def _rounded_down(value: float) -> float:
    """To two significant digits."""
    if value <= 0:
        return 0.0
    step = 10.0 ** (np.floor(np.log10(value)) - 1)
    return float(f"{np.floor(value / step + 1e-9) * step:.2g}")
