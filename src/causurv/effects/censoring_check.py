"""Test whether censoring depends on what a method assumes it does not."""

import numpy as np
from scipy import special

from causurv.data.design import Design
from causurv.data.sample import Baseline, Sample
from causurv.errors import collect
from causurv.inference.estimate import wald_test
from causurv.learners.cox import Cox
from causurv.learners.training import Response

ALARM = 0.01
_MOST_COLUMNS = 100
_FEWEST_DROPOUTS = 20


def dependence(
    sample: Sample, baseline: Baseline, dropout: Response, propensity: np.ndarray | None
) -> tuple[float, float]:
    """P-values of a Cox fit of censoring: for the treatment given the covariates, and for all terms.

    Covariates that are too many to fit are summarised by the propensity score.
    """
    dropouts = dropout.values.sum()
    if dropouts < _FEWEST_DROPOUTS:
        return 1.0, 1.0
    design = Design(baseline.arm[:, None].astype(float), ("treatment",))
    few = len(baseline.covariates.names) <= min(_MOST_COLUMNS, dropouts / 5)
    if few:
        design = design.join(baseline.covariates)
    if propensity is not None and (not few or baseline.features is not None):
        design = design.join(Design(special.logit(propensity)[:, None], ("propensity",)))
    with collect():
        model = Cox().fit(design, dropout, sample.weights, cluster=sample.cluster)
    table = model.coefficients()
    # A coefficient that has run off has a small robust error; the model-based one then keeps it in check.
    excess = np.maximum(table["model_std_error"] ** 2 * sample.weights.mean() - table["std_error"] ** 2, 0)
    estimate, covariance = table["estimate"].to_numpy(), model.covariance_ + np.diag(excess)
    own = np.flatnonzero(table["term"].to_numpy()[:1] == "treatment")
    return wald_test(estimate[own], covariance[np.ix_(own, own)])[2], wald_test(estimate, covariance)[2]
