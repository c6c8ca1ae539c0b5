"""A cross-validated convex combination of learners."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from causurv.data.design.matrix import Design
from causurv.data.ordering import cell_edges
from causurv.errors import InputError
from causurv.input_types import Labels, Learner, Numbers, Predictors, Times
from causurv.learners import adapters
from causurv.learners.folds import tuning_folds
from causurv.learners.forest.ensemble import HazardForest, RegressionForest
from causurv.learners.hazard import HazardPredictions, increasing
from causurv.learners.linear.cox import Cox, NelsonAalen
from causurv.learners.linear.logistic import Logistic
from causurv.learners.regressions import Expanded, LassoRegression, LeastSquares, Mean
from causurv.learners.sklearn_api import BaseEstimator, Tags, available_if, clone
from causurv.learners.training import (
    Response,
    Target,
    Training,
    is_survival,
    numeric_response,
    prediction_matrix,
    right_censored,
    survival_response,
)
from causurv.remarks import collect, warn
from causurv.runtime.tasks import run_tasks
from causurv.runtime.threads import budget, thread_map

_FINE_CELLS, _COARSE_CELLS = 100, 10
_FEWEST_FOLDS_TO_SHARE = 5  # With fewer, one fold is too much of what the other folds' learners are fitted to.

Members: TypeAlias = Mapping[str, Learner] | Sequence[Learner | tuple[str, Learner]]


class _Fit(NamedTuple):
    model: Learner
    converged: bool


class Stack(HazardPredictions, BaseEstimator):
    """The convex combination of learners with the least cross-validated loss (a super learner).

    What it learns follows from `y`: a hazard for `(time, event)`, a probability for 0/1, and otherwise a
    mean. Probabilities and means are weighted by non-negative least squares, rescaled to sum to one, and
    hazards by a piecewise-exponential likelihood. `weights_` and `coefficients()` report the weights.

    Parameters
    ----------
    learners : list or dict of learners, optional
        By default: no covariates, a linear model, one with all squares and products of two covariates, and
        a forest. On wide data the lasso replaces the linear models.
    folds : int
        Folds of the cross-validation. An estimator that cross-fits in as many, and in five or more, lends its own.
    random_state : int, optional
        Inside an estimator it defaults to the estimator's seed, and otherwise to 0.

    Examples
    --------
    >>> cohort = cs.datasets.rotterdam()
    >>> stack = cs.Stack().fit(cohort[["age", "nodes"]], cohort["hormon"])
    >>> stack.weights_.index.tolist(), round(float(stack.weights_.sum()), 6)
    (['constant', 'linear', 'quadratic', 'forest'], 1.0)
    """

    classes_ = np.array([0, 1])

    def __init__(self, learners: Members | None = None, *, folds: int = 5, random_state: int | None = None) -> None:
        self.learners = learners
        self.folds = folds
        self.random_state = random_state

    def fit(
        self, X: Predictors, y: Target, sample_weight: Numbers | None = None, *, cluster: Labels | None = None
    ) -> Self:
        """Cross-validate the learners, weight them, and refit those with weight on all rows."""
        training = _training(X, y, sample_weight)
        self._describe(training)
        values, rng = training.response.values, np.random.default_rng(self.random_state or 0)
        strata = np.zeros(len(values)) if self.kind_ == "mean" else values
        fold = tuning_folds(strata, training.codes(cluster, "cluster"), self.folds, rng)
        learners = self._candidates(training)
        with budget(None):
            task = partial(self._held_out, learners, training, fold)
            predictions = np.concatenate(list(thread_map(lambda k: task(k)[1], range(fold.max() + 1))))
            self._weigh(list(learners), training.subset(np.argsort(fold, kind="stable")), predictions)
            used = (name for name in learners if self.weights_[name])
            self._keep({name: _fitted(learners[name], training, training.weights) for name in used})
        return self

    def _fit_each_fold(self, X: Design, y: Response, weights: np.ndarray, fold: np.ndarray) -> list[Self] | None:
        """One stack without each fold, from one fit of each learner without that fold. None if the folds will not do.

        A stack's weights are those that do best on the other folds, each predicted by the fits that left it out. So
        the rows that a stack will predict are neither fitted by its learners nor scored for its weights.
        """
        mass = np.bincount(fold, weights)
        if len(mass) < _FEWEST_FOLDS_TO_SHARE or not 2 <= self.folds <= len(mass) or not mass.all():
            return None
        if y.time is not None and np.count_nonzero(np.bincount(fold, weights * y.values)) < 2:
            return None
        training = _training(X, y, weights)
        fold, stacks = fold[training.rows], [clone(self) for _ in mass]
        for k, stack in enumerate(stacks):
            stack._describe(training, fold != k)
        learners = stacks[0]._candidates(training.subset(np.flatnonzero(fold != 0)))
        task = partial(stacks[0]._held_out, learners, training, fold)
        fits, by_fold = zip(*run_tasks(task, range(len(stacks)), "The stack's learners"))
        order, predictions = np.argsort(fold, kind="stable"), np.concatenate(by_fold)
        for k, stack in enumerate(stacks):
            others = fold[order] != k
            stack._weigh(list(learners), training.subset(order[others]), predictions[others])
            stack._keep(fits[k])
        return stacks

    def _describe(self, training: Training, rows: np.ndarray | slice = slice(None)) -> None:
        """Record what is learnt, and the event times among the `rows` that it is learnt from."""
        values, names = training.response.values, training.design.names
        self.feature_names_in_, self.n_features_in_ = names, len(names)
        self.__dict__.pop("event_times_", None)
        if training.response.time is not None:
            self.kind_ = "hazard"
            self.event_times_ = np.unique(training.response.stop[rows][values[rows] > 0])
        else:
            self.kind_ = "probability" if values.ndim == 1 and np.isin(values, (0, 1)).all() else "mean"

    def _candidates(self, training: Training) -> dict[str, Learner]:
        return {name: adapters.fresh(one, self.random_state or 0) for name, one in self._named(training).items()}

    def _held_out(
        self, learners: Mapping[str, Learner], training: Training, fold: np.ndarray, k: int
    ) -> tuple[dict[str, _Fit], np.ndarray]:
        """Each learner's fit without fold `k`, and what the loss needs of its predictions for that fold."""
        fits = {name: _fitted(one, training, training.weights * (fold != k)) for name, one in learners.items()}
        test = training.subset(np.flatnonzero(fold == k))
        if self.kind_ != "hazard":
            return fits, np.stack([self._query(fit.model, test.design, None) for fit in fits.values()], -1)
        scorer = _HazardTerms(training)
        increments = (self._query(fit.model, test.design, scorer.times) for fit in fits.values())
        return fits, scorer.terms(test.response, increments)

    def _weigh(self, names: list[str], scored: Training, predictions: np.ndarray) -> None:
        weigh = _weights_by_likelihood if self.kind_ == "hazard" else _weights_by_least_squares
        weights, losses = weigh(scored, predictions)
        self.weights_ = pd.Series(weights, index=names, name="weight")
        self.losses_ = pd.Series(losses, index=names, name="held_out_loss")

    def _keep(self, fits: Mapping[str, _Fit]) -> None:
        """Keep the fits that have weight. One that is bad is mostly judged by its loss, and not warned of."""
        self.models_ = {name: fit.model for name, fit in fits.items() if self.weights_[name]}
        for name, fit in fits.items():
            if self.weights_[name] > 0.5 and not fit.converged:
                warn(
                    "no_convergence",
                    f"The stack leans on its learner {name!r}, which does not converge. Use fewer covariates.",
                    learner=name,
                )

    def coefficients(self) -> pd.DataFrame:
        """Each learner's weight, and its own held-out loss."""
        return pd.DataFrame(
            {
                "term": self.weights_.index,
                "estimate": self.weights_.to_numpy(),
                "held_out_loss": self.losses_.to_numpy(),
            }
        )

    def predict(self, X: Predictors) -> np.ndarray:
        """The combined mean, the probability of 1, or for a hazard a risk score."""
        return super().predict(X) if hasattr(self, "event_times_") else self._combine(X, None)

    def score(self, X: Predictors, y: Target, sample_weight: Numbers | None = None) -> float:
        """Harrell's concordance for a hazard, and otherwise the share of the variance that is explained."""
        from sklearn.metrics import r2_score

        if is_survival(y):
            return super().score(X, y, sample_weight)
        return float(r2_score(y, self._combine(X, None), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if getattr(self, "kind_", None) == "probability":  # Scorers ask a classifier only for probabilities.
            from sklearn.utils import ClassifierTags

            tags.estimator_type, tags.classifier_tags = "classifier", ClassifierTags()
        return tags

    @available_if(lambda self: getattr(self, "kind_", "probability") == "probability")
    def predict_proba(self, X: Predictors) -> np.ndarray:
        """The combined probabilities of 0 and of 1."""
        probability = self.predict(X)
        return np.column_stack([1 - probability, probability])

    def hazard_increments(self, X: Predictors, times: Times) -> np.ndarray:
        """The combined hazard increments."""
        return self._combine(X, increasing(times))

    def _combine(self, X: Predictors, times: np.ndarray | None) -> np.ndarray:
        design = prediction_matrix(self, X)
        if (times is None) == (self.kind_ == "hazard"):
            raise InputError(f"This stack has learnt a {self.kind_}, so it cannot give that prediction.")
        return np.asarray(
            sum(self.weights_[name] * self._query(model, design, times) for name, model in self.models_.items())
        )

    def _query(self, model: Learner, design: Design, times: np.ndarray | None) -> np.ndarray:
        if times is not None:
            return adapters.increments(model, design, times)
        if self.kind_ == "probability":
            return adapters.probability(model, design)
        return adapters.predict(model, design)

    def _named(self, training: Training) -> Mapping[str, Learner]:
        if self.learners is None:
            return _default_learners(self.kind_, training)
        if isinstance(self.learners, Mapping):
            named = dict(self.learners)
        else:
            pairs = [one if isinstance(one, tuple) else (type(one).__name__, one) for one in self.learners]
            names = [name for name, _ in pairs]
            named = {name if names.count(name) == 1 else f"{name} {k + 1}": one for k, (name, one) in enumerate(pairs)}
        if not named:
            raise InputError("A stack needs at least one learner. Leave out learners= for the defaults.")
        return named


def _training(X: Predictors, y: Target, sample_weight: Numbers | None) -> Training:
    response = right_censored(survival_response(y), "Stack") if is_survival(y) else numeric_response(y)
    return Training.of(X, response, sample_weight)


def _fitted(learner: Learner, training: Training, weights: np.ndarray) -> _Fit:
    with collect() as messages:
        model = adapters.fit(learner, training.design, training.response, weights)
    return _Fit(model, all(one.code != "no_convergence" for one in messages))


def _default_learners(kind: str, training: Training) -> dict[str, Learner]:
    values, columns = training.response.values, len(training.design.names)
    linear: type[Cox | Logistic | LeastSquares]
    if kind == "hazard":
        linear, effective_size = Cox, values.sum()
    elif kind == "probability":
        linear, effective_size = Logistic, min(values.sum(), len(values) - values.sum())
    else:
        linear, effective_size = LeastSquares, len(values)
    learners: dict[str, Learner] = {"constant": NelsonAalen() if kind == "hazard" else Mean(), "linear": linear()}
    if columns > max(effective_size / 3, 20) or (columns > 100 and training.design.is_sparse) or columns > 500:
        learners["linear"] = LassoRegression() if kind == "mean" else linear().set_params(penalty="cv", folds=5)
    elif columns * (columns + 3) / 2 <= min(effective_size / 5, 150):
        learners["quadratic"] = Expanded(linear(), "quadratic")
    return learners | {"forest": HazardForest(100) if kind == "hazard" else RegressionForest(100)}


def _weights_by_least_squares(training: Training, predictions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    from scipy import optimize

    root = np.sqrt(training.weights / training.weights.sum())
    matrix = (predictions.T * root).T.reshape(-1, predictions.shape[-1])
    target = (training.response.values.T * root).T.ravel()
    losses = ((matrix - target[:, None]) ** 2).sum(axis=0)
    weights = optimize.nnls(matrix, target)[0]
    return (weights / weights.sum() if weights.any() else np.eye(len(losses))[losses.argmin()]), losses


class _HazardTerms:
    """What the likelihood of a hazard needs: its integral over follow-up, and its size around each event."""

    def __init__(self, training: Training) -> None:
        time = training.response.stop
        failed = np.sort(time[training.response.values > 0] if training.response.values.any() else time)
        self.times = cell_edges(failed, _FINE_CELLS)
        # One fine cell may hold none of a learner's jumps, so an event is scored on a coarse cell of ten.
        self.coarse = np.searchsorted(failed, self.times) * _COARSE_CELLS // len(failed)

    def terms(self, response: Response, by_learner: Iterable[np.ndarray]) -> np.ndarray:
        """For each row: the cumulative hazard at its time, and the increment over its coarse cell, by each learner."""
        time, cell = response.stop[:, None], np.searchsorted(self.times[:-1], response.stop)
        exposed = (self.times <= time) + 0.5 * ((np.append(0, self.times[:-1]) < time) & (time < self.times))
        counted = np.stack([exposed, self.coarse == self.coarse[cell, None]], axis=1)
        return np.maximum(np.stack([np.einsum("ijk,ik->ij", counted, one) for one in by_learner], -1), 0)


def _weights_by_likelihood(training: Training, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimise the held-out sum of cumulative hazards minus the log increment around each event."""
    from scipy import optimize

    failed, size = training.response.values > 0, terms.shape[-1]
    if not failed.any():
        return np.eye(size)[0], np.zeros(size)
    expected, at_event, events = training.weights @ terms[:, 0], terms[failed, 1] + 1e-9, training.weights[failed]

    def loss(mix: np.ndarray) -> tuple[float, np.ndarray]:
        rate = at_event @ np.maximum(mix, 0)
        value = expected @ mix - events @ np.log(rate)
        gradient = expected - (events / rate) @ at_event
        return value / events.sum(), gradient / events.sum()

    simplex = {"type": "eq", "fun": lambda mix: mix.sum() - 1, "jac": np.ones_like}
    found = optimize.minimize(
        loss, np.full(size, 1 / size), jac=True, method="SLSQP", bounds=[(0, 1)] * size, constraints=simplex
    )
    mix = np.where(found.x > 1e-4, found.x, 0)
    return mix / mix.sum(), np.array([loss(corner)[0] for corner in np.eye(size)])
