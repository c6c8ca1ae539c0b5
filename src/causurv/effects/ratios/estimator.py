"""The log hazard ratios as functions of the subjects' weights."""

from dataclasses import dataclass

import numpy as np

from causurv.effects.incidence.estimator import Fits, Incidence
from causurv.effects.ratios.equation import Equation
from causurv.effects.ratios.paths import Paths
from causurv.effects.ratios.targets import Target
from causurv.errors import warn
from causurv.inference.estimate import Scores, weighted_mean
from causurv.learners.training import Response
from causurv.nuisance.coarse_times import is_coarse


@dataclass(frozen=True, kw_only=True)
class HazardRatio(Incidence):
    """The models and fits of `risk`, scored as a log ratio for each of `targets`.

    If `grouped`, each time stands for an interval.
    """

    targets: list[Target]
    subdistribution: bool
    grouped: bool

    def has_influence(self, method: str) -> bool:
        """The other methods' influence would have to allow for their fitted models."""
        return method in ("aipw", "unadjusted")

    def score(
        self, method: str, fits: Fits, weights: np.ndarray, with_deviations: bool
    ) -> tuple[Scores, None, np.ndarray]:
        """One pass gives the curves, and so the ratios; a second pays each subject's steps by their derivatives.

        No values are kept by subject, except the chance of staying uncensored.
        """
        paths = self._paths(method, fits, weights)
        steps, uncensored = paths.mean_steps(weights)
        if not np.isfinite(steps).all():
            return Scores(np.full(len(self.targets), np.nan), None), None, uncensored
        if (np.abs(steps.sum(axis=2).cumsum(axis=1) - 0.5) > 0.505).any():
            warn(
                f"An arm's {method} risk curve leaves its possible range, which large weights can cause, so its hazard "
                "ratio is doubtful. Check diagnostics(), and try an earlier horizon or a larger trim."
            )
        equations = [self.equation(target, self.timeline.axis.times, steps) for target in self.targets]
        roots = np.array([equation.root() for equation in equations])
        deviations = None
        if with_deviations and self.has_influence(method):
            deviations = self._deviations(paths, equations, roots, weights)
        return Scores(roots, deviations), None, uncensored

    def equation(self, target: Target, times: np.ndarray, steps: np.ndarray) -> Equation:
        """One target's equation, on curves with these steps as arms by times by causes."""
        pair = steps[[target.against, target.arm]]
        within = (target.start < times) & (times <= target.end)
        return Equation.of(pair, target.cause, within, self.subdistribution, self.grouped)

    def _deviations(
        self, paths: Paths, equations: list[Equation], roots: np.ndarray, weights: np.ndarray
    ) -> np.ndarray | None:
        pairs = np.array([(one.against, one.arm) for one in self.targets])
        values = np.zeros((len(weights), len(pairs)))
        for under in np.unique(pairs).tolist():
            columns, sides = np.nonzero(pairs == under)
            payoffs = [equations[column].payoffs(roots[column])[side] for column, side in zip(columns, sides)]
            values[:, columns] += paths.paid(under, np.stack(payoffs, axis=-1))
        return weighted_mean(values, weights, True, paths.members).deviations

    def _paths(self, method: str, fits: Fits, weights: np.ndarray) -> Paths:
        split, outcomes, correction = self.ingredients(method, fits, weights)
        arm, members = self.cohort.baseline.arm, self.members(fits, method)
        return Paths(self.timeline, arm, len(self.cohort.causes), split, members, outcomes, correction)


def has_grouped_times(risks: Incidence) -> bool:
    """Whether the events up to the horizon are heavily tied. It is decided once, for all methods and resamples."""
    cohort = risks.cohort
    ended = (cohort.cause >= 0) & (cohort.time <= risks.timeline.axis.horizons[-1])
    return is_coarse(Response(ended, cohort.time), cohort.sample.weights, risks.outcomes)
