"""Which log hazard ratios are estimated, and their values as functions of the subjects' weights."""

from dataclasses import dataclass
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from causurv.data.shapes.cohort import Cohort
from causurv.effects.hazard_ratio.equation import CoxEquation
from causurv.effects.hazard_ratio.risk_paths import linearised, mean_steps
from causurv.effects.risk.checks import is_out_of_range
from causurv.effects.risk.estimator import RiskEstimator, RiskFits
from causurv.effects.risk.scores import Recursion
from causurv.errors import InputError
from causurv.inference.estimate import Scores, weighted_mean
from causurv.inference.variances import MethodTraits
from causurv.learners.training import Response
from causurv.nuisance.coarse_times import is_coarse
from causurv.remarks import note, warn

VARIANCES = ("influence", "bootstrap")
_FEWEST_AT_RISK = 10
_MOST_PERIODS = 5
_EVENTS_PER_PERIOD = 10


class Target(NamedTuple):
    """One cause's ratio of `arm` to `against`, over the times after `start` and up to `end`."""

    cause: int
    arm: int
    against: int
    start: float
    end: float
    is_period: bool = False


@dataclass(frozen=True, kw_only=True)
class HazardRatioEstimator(RiskEstimator):
    """The models and fits of `risk`, scored as a log ratio for each of `targets`.

    If `grouped`, each time stands for an interval.
    """

    targets: list[Target]
    subdistribution: bool
    grouped: bool

    @classmethod
    def of(cls, risks: RiskEstimator, kind: str) -> "HazardRatioEstimator":
        """Choose the targets, and whether times are grouped. That is decided once, for all methods and resamples."""
        cohort, horizon = risks.cohort, float(risks.timeline.axis.horizons[-1])
        has_event = (cohort.cause >= 0) & (cohort.time <= horizon)
        if grouped := is_coarse(Response(has_event, cohort.time), cohort.sample.weights, risks.outcomes):
            note(
                "ratio_on_intervals",
                "Event times are heavily tied, so the ratio takes each as an interval, within which hazards are "
                "constant.",
            )
        targets = _targets(cohort, horizon)
        return cls(**vars(risks), targets=targets, subdistribution=kind == "subdistribution", grouped=grouped)

    def has_influence(self, method: str) -> bool:
        """The other methods' influence would have to allow for their fitted models."""
        return method in ("aipw", "unadjusted")

    def traits(self, method: str) -> MethodTraits:
        if self.has_influence(method):
            return MethodTraits()
        lacking = f"The hazard ratio by {method} has no influence function here."
        return MethodTraits(super().traits(method).relies_on, lacking)

    def score(
        self, method: str, fits: RiskFits, weights: np.ndarray, with_deviations: bool
    ) -> tuple[Scores, None, np.ndarray]:
        """Estimate the risk curves, and solve Cox's equation on them. No subject's values are kept."""
        recursion = self.recursion(method, fits, weights)
        steps, uncensored = mean_steps(recursion, weights)
        if not np.isfinite(steps).all():
            return Scores(np.full(len(self.targets), np.nan), None), None, uncensored
        if is_out_of_range(steps.sum(axis=2).cumsum(axis=1)):
            warn(
                "out_of_range",
                f"An arm's {method} risk curve leaves its possible range, which large weights can cause, so its hazard "
                "ratio is doubtful. Check diagnostics(), and try an earlier horizon or a larger trim.",
                method=method,
            )
        equations = [self.equation(target, self.timeline.axis.times, steps) for target in self.targets]
        roots = np.array([equation.root() for equation in equations])
        deviations = None
        if with_deviations and self.has_influence(method):
            deviations = self._deviations(recursion, equations, roots, weights)
        return Scores(roots, deviations), None, uncensored

    def equation(self, target: Target, times: np.ndarray, steps: np.ndarray) -> CoxEquation:
        """One target's equation, on curves with these steps as arms by times by causes."""
        pair = steps[[target.against, target.arm]]
        within = (target.start < times) & (times <= target.end)
        return CoxEquation.of(pair, target.cause, within, self.subdistribution, self.grouped)

    def _deviations(
        self, recursion: Recursion, equations: list[CoxEquation], roots: np.ndarray, weights: np.ndarray
    ) -> np.ndarray | None:
        """By the delta method: a subject's influence value is its own steps times the root's gradient in the steps."""
        pairs = np.array([(one.against, one.arm) for one in self.targets])
        values = np.zeros((len(weights), len(pairs)))
        for arm in np.unique(pairs).tolist():
            columns, sides = np.nonzero(pairs == arm)
            gradients = [equations[column].gradient(roots[column])[side] for column, side in zip(columns, sides)]
            values[:, columns] += linearised(recursion, arm, np.stack(gradients, axis=-1))
        return weighted_mean(values, weights, True, recursion.members).deviations


def default_horizon(cohort: Cohort) -> float:
    """The last time at which every arm has a tenth of its subjects at risk, and at least ten."""
    arms, reach = cohort.baseline.arms, []
    for arm in range(arms.count):
        times = np.sort(cohort.time[cohort.baseline.arm == arm])
        needed = max(_FEWEST_AT_RISK, -(-len(times) // 10))
        if len(times) < needed or times[-needed] == 0:
            raise InputError(
                f"Fewer than {needed} subjects with {arms.describe(arm)} are followed past time 0, so there is no "
                "default horizon. Give horizon=."
            )
        reach.append(float(times[-needed]))
    note(
        "default_horizon",
        f"The horizon is {min(reach):g}, the last time at which every arm has a tenth of its subjects at risk, and at "
        f"least {_FEWEST_AT_RISK}. Give horizon= to choose another.",
        time=min(reach),
    )
    return min(reach)


def _targets(cohort: Cohort, horizon: float) -> list[Target]:
    """For each cause, every pair of arms that both have events; and against the reference, every period too."""
    targets = []
    for cause in range(len(cohort.causes)):
        own = (cohort.cause == cause) & (cohort.time <= horizon)
        time, arm = cohort.time[own], cohort.baseline.arm[own]
        for against, other in combinations(np.unique(arm).tolist(), 2):
            targets.append(Target(cause, other, against, -np.inf, horizon))
            if against == 0:
                edges = [-np.inf, *_period_cuts(time[arm == against], time[arm == other]), horizon]
                targets += [Target(cause, other, against, start, end, True) for start, end in pairwise(edges)]
    return targets


def _period_cuts(*by_arm: np.ndarray) -> list[float]:
    """Split the events into the most periods of about equal count that leave enough in each arm."""
    for periods in range(_MOST_PERIODS, 1, -1):
        cuts = np.quantile(np.concatenate(by_arm), np.arange(1, periods) / periods, method="inverted_cdf")
        counts = [np.bincount(np.searchsorted(cuts, times), minlength=periods) for times in by_arm]
        if np.min(counts) >= _EVENTS_PER_PERIOD:
            return [float(cut) for cut in cuts]
    return []
