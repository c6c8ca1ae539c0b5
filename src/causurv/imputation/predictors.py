"""What the imputation models know of a subject besides the covariates: outcome, weight, cluster and features."""

import numpy as np
from scipy import sparse

from causurv.data.cohort import Cohort
from causurv.data.design import Design
from causurv.data.recurrent import EventHistory
from causurv.errors import warn

MOST_FEATURES = 50
COMPONENTS = 20


def of_causes(cohort: Cohort) -> np.ndarray:
    """Each cause's indicator, and its Nelson-Aalen estimate in the subject's arm at the subject's time.

    The same estimate for censoring is added, because that may depend on the covariates too.
    """
    arm, weights = cohort.baseline.arm, cohort.sample.weights
    events = [cohort.cause == cause for cause in range(len(cohort.causes))]
    hazards = [_nelson_aalen(cohort.time, event, arm, weights) for event in events]
    return np.column_stack([*events, *hazards, _nelson_aalen(cohort.time, cohort.cause < 0, arm, weights)])


def of_counts(history: EventHistory, arm: np.ndarray) -> np.ndarray:
    """The number of events and the time at risk, as they are and on a log scale, and death as for a cause."""
    rows, followed, died = history.rows, history.followed, history.ended_by_death
    events = np.bincount(rows.subject, rows.count)
    at_risk = np.bincount(rows.subject, rows.stop - np.maximum(rows.start, 0))
    at_risk = (at_risk / (at_risk.max() or 1)).round(10)
    death = _nelson_aalen(followed, died, arm, history.sample.weights)
    return np.column_stack([events, np.log1p(events), at_risk, np.log(at_risk + 0.05), died, death])


def _nelson_aalen(time: np.ndarray, event: np.ndarray, arm: np.ndarray, weights: np.ndarray) -> np.ndarray:
    hazard = np.empty(len(time))
    for own in (arm == one for one in np.unique(arm)):
        place = np.unique(time[own], return_inverse=True)[1]
        at_risk = np.bincount(place, weights[own])[::-1].cumsum()[::-1]
        hazard[own] = (np.bincount(place, (weights * event)[own]) / at_risk).cumsum()[place]
    return hazard


def of_features(features: Design) -> np.ndarray:
    """The features, or the leading principal components of many."""
    if len(features.names) <= MOST_FEATURES:
        return features.dense()
    from sklearn.decomposition import PCA
    from sklearn.preprocessing import StandardScaler

    components = min(COMPONENTS, len(features) - 1)
    warn(
        f"The {len(features.names):,} features enter the imputation models only by their first {components} "
        "principal components, which weakens their link with the imputed covariates. Name the features that "
        "predict those covariates in covariates=, or impute elsewhere and give the completed tables as data."
    )
    matrix = features.matrix
    scaled = matrix if sparse.issparse(matrix) else StandardScaler().fit_transform(matrix)
    return np.asarray(PCA(components, svd_solver="arpack", random_state=0).fit_transform(scaled))


def cluster_means(values: np.ndarray, known: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """The mean of each column among the other known subjects of the cluster, shrunk by one average subject."""
    centred = (values - values[known].mean(axis=0)) * known[:, None]
    totals = np.column_stack([np.bincount(cluster, column) for column in centred.T])
    others = np.bincount(cluster, known)[cluster] - known
    return np.asarray((totals[cluster] - centred) / (others[:, None] + 1))


def indicators(codes: np.ndarray, levels: int) -> np.ndarray:
    """A column for each level, or one for two levels. With a penalty, no level is then the reference."""
    return (codes[:, None] == np.arange(levels <= 2, levels)).astype(float)


def standardised(columns: np.ndarray) -> np.ndarray:
    """The columns that vary, centred, with a range of one if they have two values and otherwise variance one."""
    columns = columns[:, np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max(axis=0)]
    low, high = columns.min(axis=0), columns.max(axis=0)
    binary = ((columns == low) | (columns == high)).all(axis=0)
    return np.asarray((columns - columns.mean(axis=0)) / np.where(binary, high - low, columns.std(axis=0)))
