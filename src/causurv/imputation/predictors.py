"""What the imputation models know of a subject besides the covariates: outcome, weight, cluster and features."""

import numpy as np
from scipy import sparse

from causurv.data.design.matrix import Design
from causurv.data.risk_sets import ratio
from causurv.data.shapes.cohort import Cohort
from causurv.data.shapes.panel.courses import Courses
from causurv.data.shapes.recurrent import EventHistory
from causurv.remarks import warn

MOST_FEATURES = 50
COMPONENTS = 20


def of_causes(cohort: Cohort) -> np.ndarray:
    """Each cause's indicator, and its Nelson-Aalen estimate in the subject's arm at the subject's time.

    The same estimate for censoring is added, because that may depend on the covariates too.
    """
    return _of_ends(cohort.time, cohort.cause, len(cohort.causes), cohort.baseline.arm, cohort.sample.weights)


def _of_ends(time: np.ndarray, cause: np.ndarray, causes: int, arm: np.ndarray, weights: np.ndarray) -> np.ndarray:
    events = [cause == one for one in range(causes)]
    hazards = [_nelson_aalen(time, event, arm, weights) for event in (*events, cause < 0)]
    return np.column_stack([*events, *hazards])


def of_decisions(courses: Courses, arm: np.ndarray, steps: int) -> np.ndarray:
    """The course up to the last horizon, and how follow-up ended if it went on. `arm` is that at time 0."""
    course = of_course(courses, np.full(len(arm), float(steps)))
    if courses.exit.max() <= steps:
        return course
    return np.hstack([course, _of_ends(courses.exit, courses.ended, len(courses.causes), arm, courses.sample.weights)])


def of_course(courses: Courses, until: np.ndarray) -> np.ndarray:
    """What happened to each subject up to its time `until`, in steps, beside what was to be expected.

    That is each cause and censoring, and the changes to and from each treatment. What was to be expected is the
    Nelson-Aalen estimate under the treatment in force, summed over the subject's intervals.
    """
    subject, last, arm = np.cumsum(courses.first) - 1, courses.last, courses.arm
    start = np.where(courses.first, -np.inf, courses.start)  # An event at time 0 was at risk.
    stop, weights = np.where(last, courses.exit[subject], np.roll(courses.start, -1)), courses.sample.weights[subject]
    under = [np.flatnonzero(arm == one) for one in range(courses.arms.count)]

    def expected(event: np.ndarray, rows: np.ndarray, end: np.ndarray) -> np.ndarray:
        gained = _hazard_gained(start[rows], stop[rows], event[rows], weights[rows], end[rows])
        return np.bincount(subject[rows], gained, len(until))

    columns, end = [], until[subject]
    for cause in (*range(len(courses.causes)), -1):
        event = last & (courses.ended[subject] == cause)
        columns += [np.bincount(subject, event & (stop <= end)), sum(expected(event, rows, end) for rows in under)]
    following = np.roll(arm, -1)
    before_end = np.nextafter(end, 0)  # A change at `until` rests on what is measured then.
    change = ~last & (following != arm)
    for one, rows in enumerate(under):
        changed_to = np.bincount(subject, change & (following == one) & (stop <= before_end))
        columns += [changed_to, expected(change, rows, before_end)]
    return np.column_stack(columns).round(10)


def _hazard_gained(
    start: np.ndarray, stop: np.ndarray, event: np.ndarray, weights: np.ndarray, end: np.ndarray
) -> np.ndarray:
    """The rise of the Nelson-Aalen estimate over each interval (start, stop], as far as its `end`."""
    times, place = np.unique(stop[event], return_inverse=True)
    entry, exit, reach = (np.searchsorted(times, own, side="right") for own in (start, stop, np.minimum(stop, end)))
    at_risk = (np.bincount(entry, weights, len(times) + 1) - np.bincount(exit, weights, len(times) + 1)).cumsum()[:-1]
    jumps = np.bincount(place, (weights * (stop > start))[event], len(times))
    hazard = np.append(0, ratio(jumps, at_risk).cumsum())
    return np.asarray(np.maximum(hazard[reach] - hazard[entry], 0))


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
        "features_reduced",
        f"The {len(features.names):,} features enter the imputation models only by their first {components} "
        "principal components, which weakens their link with the imputed covariates. Name the features that "
        "predict those covariates in covariates=, or impute elsewhere and give the completed tables as data.",
        components=components,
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


def centred_indicators(codes: np.ndarray, levels: int) -> np.ndarray:
    """The row that each level has in the `standardised` `indicators` of these codes."""
    each = indicators(np.arange(levels), levels)
    shares = np.bincount(codes, minlength=levels) @ each / len(codes)
    return np.asarray((each - shares)[:, (shares > 0) & (shares < 1)])


def standardised(columns: np.ndarray) -> np.ndarray:
    """The columns that vary, centred, with a range of one if they have two values and otherwise variance one."""
    columns = columns[:, np.ptp(columns, axis=0) > 1e-12 * np.abs(columns).max(axis=0)]
    low, high = columns.min(axis=0), columns.max(axis=0)
    binary = ((columns == low) | (columns == high)).all(axis=0)
    return np.asarray((columns - columns.mean(axis=0)) / np.where(binary, high - low, columns.std(axis=0)))
