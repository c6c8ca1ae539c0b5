"""Test whether censoring depends on what a method assumes it does not."""

from collections.abc import Sequence

import numpy as np

from causurv.data.design.matrix import Design
from causurv.data.risk_sets import group_sum
from causurv.data.shapes.sample import Baseline, Sample
from causurv.errors import collect
from causurv.inference.estimate import wald_test
from causurv.learners.cox import Cox
from causurv.learners.training import Response
from causurv.nuisance.arm_design import indicators

ALARM = 0.01
_MOST_COLUMNS = 100
FEWEST = 20


def dependence(
    sample: Sample, baseline: Baseline, dropout: Response, propensity: np.ndarray | None
) -> tuple[float, float]:
    """P-values of a Cox fit of censoring: for the treatment given the covariates, and for all terms."""
    dropouts = dropout.values.sum()
    if dropouts < FEWEST:
        return 1.0, 1.0
    design = _terms(baseline, dropouts, propensity)
    with collect():
        model = Cox().fit(design, dropout, sample.weights, cluster=sample.cluster)
    arms = design.names[: baseline.arms.count - 1]
    return p_value_of(model, arms, sample.weights), p_value_of(model, design.names, sample.weights)


def crossing(sample: Sample, baseline: Baseline, dropout: Response, propensity: np.ndarray | None) -> float:
    """The p-value for covariates that drive censoring differently in each arm, which can cancel out overall."""
    arms = baseline.arms.count - 1
    fewest = np.bincount(baseline.arm, dropout.values).min()
    if fewest < FEWEST:
        return 1.0
    design = _terms(baseline, fewest, propensity)
    matrix = design.dense()
    products = (matrix[:, :arms, None] * matrix[:, None, arms:]).reshape(len(matrix), -1)
    names = tuple(f"product {place}" for place in range(products.shape[1]))
    if not names:
        return 1.0
    with collect():
        model = Cox().fit(design.join(Design(products, names)), dropout, sample.weights, cluster=sample.cluster)
    return p_value_of(model, names, sample.weights)


def p_value_of(model: Cox, terms: Sequence[str], weights: np.ndarray) -> float:
    """The robust Wald test that these coefficients of a fit under `weights` are 0."""
    table = model.coefficients()
    # A coefficient that has run off has a small robust error; the model-based one then keeps it in check.
    excess = np.maximum(table["model_std_error"] ** 2 * weights.mean() - table["std_error"] ** 2, 0)
    estimate, covariance = table["estimate"].to_numpy(), model.covariance_ + np.diag(excess)
    own = np.flatnonzero(table["term"].isin(terms))
    return wald_test(estimate[own], covariance[np.ix_(own, own)])[2]


def association(
    sample: Sample, baseline: Baseline, values: np.ndarray, affected: int, propensity: np.ndarray | None
) -> float:
    """The p-value of a robust score test that `values`, which set `affected` subjects apart, depend on no term."""
    columns = np.column_stack([values, _terms(baseline, affected, propensity).dense()])
    columns = columns - columns[0]
    columns -= np.average(columns, axis=0, weights=sample.weights)
    scores = columns[:, 1:] * (sample.weights * columns[:, 0])[:, None]
    if sample.cluster is not None:
        scores = group_sum(sample.cluster, scores, int(sample.cluster.max()) + 1)
    return wald_test(scores.sum(axis=0), scores.T @ scores)[2]


def _terms(baseline: Baseline, cases: float, propensity: np.ndarray | None) -> Design:
    """The treatment and the covariates. Those too many to fit are summarised by the propensity score."""
    design = indicators(baseline.arms, baseline.arm)
    few = len(baseline.covariates.names) <= min(_MOST_COLUMNS, cases / 5)
    if few:
        design = design.join(baseline.covariates)
    if propensity is not None and (not few or baseline.features is not None):
        design = design.join(
            Design(np.log(propensity[:, 1:] / propensity[:, :1]), ("propensity",) * (baseline.arms.count - 1))
        )
    return design
