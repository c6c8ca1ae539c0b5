"""A cross-validated convex combination of learners."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from sklearn.base import BaseEstimator
from sklearn.utils.metaestimators import available_if

from causurv.data.design import Design
from causurv.data.grid import cell_edges
from causurv.errors import InputError, collect, warn
from causurv.learners import adapters
from causurv.learners.cox import Cox, NelsonAalen
from causurv.learners.folds import tuning_folds
from causurv.learners.forest.hazard import HazardForest
from causurv.learners.forest.regression import RegressionForest
from causurv.learners.hazard import HazardPredictions, increasing
from causurv.learners.logistic import Logistic
from causurv.learners.regressions import Expanded, LassoRegression, LeastSquares, Mean
from causurv.learners.training import (
    Response,
    Training,
    is_survival,
    numeric_response,
    prediction_matrix,
    right_censored,
    survival_response,
)
from causurv.runtime.threads import budget, thread_map

_FINE_CELLS, _COARSE_CELLS = 100, 10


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
        Folds of the cross-validation.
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

    def __init__(self, learners: Any = None, *, folds: int = 5, random_state: int | None = None) -> None:
        self.learners = learners
        self.folds = folds
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, cluster: Any = None) -> Self:
        """Cross-validate the learners, weight them, and refit those with weight on all rows."""
        response = right_censored(survival_response(y), "Stack") if is_survival(y) else numeric_response(y)
        training = Training.of(X, response, sample_weight)
        values, design = training.response.values, training.design
        binary = values.ndim == 1 and np.isin(values, (0, 1)).all()
        self.kind_ = "hazard" if response.time is not None else "probability" if binary else "mean"
        self.feature_names_in_, self.n_features_in_ = design.names, len(design.names)
        seed = self.random_state or 0
        learners = {name: adapters.fresh(learner, seed) for name, learner in self._named(training).items()}
        strata = values if binary else np.zeros(len(values))
        fold = tuning_folds(strata, training.codes(cluster, "cluster"), self.folds, np.random.default_rng(seed))
        scorer = _HazardScore(training) if self.kind_ == "hazard" else None

        def fit(learner: Any, weights: np.ndarray, name: str | None = None) -> Any:
            with collect() as messages:  # A member that fits badly is mostly judged by its loss.
                model = adapters.fit(learner, design, training.response, weights)
            if name is not None and self.weights_[name] > 0.5 and any("converge" in one for one in messages):
                warn(f"The stack leans on its learner {name!r}, which does not converge. Use fewer covariates.")
            return model

        def held_out(k: int) -> np.ndarray:
            test, times = training.subset(np.flatnonzero(fold == k)), None if scorer is None else scorer.times
            models = (fit(one, training.weights * (fold != k)) for one in learners.values())
            found = (self._query(model, test.design, times) for model in models)
            return np.stack([one if scorer is None else scorer.terms(test.response, one) for one in found], -1)

        with budget(None):
            predictions = np.concatenate(list(thread_map(held_out, range(fold.max() + 1))))
            ordered = training.subset(np.argsort(fold, kind="stable"))
            weights, losses = (_least_squares if scorer is None else _likelihood)(ordered, predictions)
            self.weights_ = pd.Series(weights, index=list(learners), name="weight")
            self.losses_ = pd.Series(losses, index=list(learners), name="held_out_loss")
            self.models_ = {
                name: fit(learners[name], training.weights, name) for name in learners if self.weights_[name]
            }
        return self

    def coefficients(self) -> pd.DataFrame:
        """Each learner's weight, and its own held-out loss."""
        return pd.DataFrame(
            {
                "term": self.weights_.index,
                "estimate": self.weights_.to_numpy(),
                "held_out_loss": self.losses_.to_numpy(),
            }
        )

    def predict(self, X: Any) -> np.ndarray:
        """The combined mean, or probability of 1."""
        return self._combine(X, None)

    @available_if(lambda self: getattr(self, "kind_", "probability") == "probability")
    def predict_proba(self, X: Any) -> np.ndarray:
        """The combined probabilities of 0 and of 1."""
        probability = self.predict(X)
        return np.column_stack([1 - probability, probability])

    def hazard_increments(self, X: Any, times: Any) -> np.ndarray:
        """The combined hazard increments."""
        return self._combine(X, increasing(times))

    def _combine(self, X: Any, times: np.ndarray | None) -> np.ndarray:
        design = prediction_matrix(self, X)
        if (times is None) == (self.kind_ == "hazard"):
            raise InputError(f"This stack has learnt a {self.kind_}, so it cannot give that prediction.")
        return np.asarray(
            sum(self.weights_[name] * self._query(model, design, times) for name, model in self.models_.items())
        )

    def _query(self, model: Any, design: Design, times: np.ndarray | None) -> np.ndarray:
        if times is not None:
            return adapters.increments(model, design, times)
        return (adapters.probability if self.kind_ == "probability" else adapters.predict)(model, design)

    def _named(self, training: Training) -> Mapping[str, Any]:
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


def _default_learners(kind: str, training: Training) -> dict[str, Any]:
    values, columns = training.response.values, len(training.design.names)
    evidence = {"hazard": values.sum(), "probability": min(values.sum(), len(values) - values.sum())}.get(
        kind, len(values)
    )
    linear: Callable[[], Any] = {"hazard": Cox, "probability": Logistic}.get(kind, LeastSquares)
    learners = {"constant": NelsonAalen() if kind == "hazard" else Mean(), "linear": linear()}
    if columns > max(evidence / 3, 20) or (columns > 100 and sparse.issparse(training.design.matrix)) or columns > 500:
        learners["linear"] = LassoRegression() if kind == "mean" else linear().set_params(penalty="cv", folds=5)
    elif columns * (columns + 3) / 2 <= min(evidence / 5, 150):
        learners["quadratic"] = Expanded(linear(), "quadratic")
    return learners | {"forest": HazardForest(100) if kind == "hazard" else RegressionForest(100)}


def _least_squares(training: Training, predictions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    root = np.sqrt(training.weights / training.weights.sum())
    matrix = (predictions.T * root).T.reshape(-1, predictions.shape[-1])
    target = (training.response.values.T * root).T.ravel()
    losses = ((matrix - target[:, None]) ** 2).sum(axis=0)
    weights = optimize.nnls(matrix, target)[0]
    return (weights / weights.sum() if weights.any() else np.eye(len(losses))[losses.argmin()]), losses


class _HazardScore:
    """What the likelihood of a hazard needs: its integral over follow-up, and its size around each event."""

    def __init__(self, training: Training) -> None:
        time = training.response.stop
        failed = np.sort(time[training.response.values > 0] if training.response.values.any() else time)
        self.times = cell_edges(failed, _FINE_CELLS)
        # One fine cell may hold none of a learner's jumps, so an event is scored on a tenth of them.
        self.coarse = np.searchsorted(failed, self.times) * _COARSE_CELLS // len(failed)

    def terms(self, response: Response, increments: np.ndarray) -> np.ndarray:
        """For each row: the cumulative hazard at its time, and the increment over its coarse cell."""
        time, cell = response.stop[:, None], np.searchsorted(self.times[:-1], response.stop)
        exposed = (self.times <= time) + 0.5 * ((np.append(0, self.times[:-1]) < time) & (time < self.times))
        around = self.coarse == self.coarse[cell, None]
        return np.maximum(np.column_stack([(increments * exposed).sum(axis=1), (increments * around).sum(axis=1)]), 0)


def _likelihood(training: Training, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Minimise the held-out sum of cumulative hazards minus the log increment around each event."""
    failed, size = training.response.values > 0, terms.shape[-1]
    if not failed.any():
        return np.eye(size)[0], np.zeros(size)
    expected, at_event, events = training.weights @ terms[:, 0], terms[failed, 1] + 1e-9, training.weights[failed]

    def loss(mix: np.ndarray) -> tuple[float, np.ndarray]:
        rate = at_event @ np.maximum(mix, 0)
        return (expected @ mix - events @ np.log(rate)) / events.sum(), (
            expected - (events / rate) @ at_event
        ) / events.sum()

    simplex = {"type": "eq", "fun": lambda mix: mix.sum() - 1, "jac": np.ones_like}
    found = optimize.minimize(
        loss, np.full(size, 1 / size), jac=True, method="SLSQP", bounds=[(0, 1)] * size, constraints=simplex
    )
    mix = np.where(found.x > 1e-4, found.x, 0)
    return mix / mix.sum(), np.array([loss(corner)[0] for corner in np.eye(size)])
