"""The method, from a request to its result."""

from causurv.data.shapes.cohort import read_cohort
from causurv.effects.frame import record
from causurv.effects.hazards.comparison import Comparison, all_models, with_unseen_events
from causurv.effects.hazards.models import assemble, followed, variance_of
from causurv.effects.hazards.pairs import Pairs, members, paired
from causurv.effects.hazards.reliability import review_events, review_ties
from causurv.effects.hazards.remarks import Remarks
from causurv.effects.hazards.result import HazardDifferenceResult
from causurv.effects.hazards.review import review_weights
from causurv.errors import collect
from causurv.inference.pipeline import Plan, infer
from causurv.options import Request
from causurv.results.table import tabulate


def answer(request: Request) -> HazardDifferenceResult:
    """Pair each arm with the reference while both last, solve each method's equation, and say what is doubtful."""
    methods, uncertainty = request.methods, request.uncertainty
    with collect() as general:
        cohort = read_cohort(request.data, request.columns, request.adjustment, request.horizon)
    remarks, others = Remarks(cohort.baseline.arms, general), range(1, cohort.baseline.arms.count)

    estimators = []
    for pair, arm in enumerate(others):
        with remarks.about(pair):
            own = followed(paired(cohort, arm), request.horizon)
            estimators.append(assemble(own, request.models, methods, uncertainty.variance == "martingale"))
            variances = {method: variance_of(uncertainty.variance, estimators[pair], method) for method in methods}
    pairs = Pairs(estimators, [members(cohort, arm) for arm in others], cohort.causes, remarks)
    plan = Plan.of(uncertainty, variances, cohort.sample, max(one.folds for one in estimators), cohort.baseline.arm)
    estimates, fitted = infer(pairs, cohort.sample, plan)
    table, estimates = tabulate(pairs.keys(), estimates, uncertainty.level)

    comparisons, main = [], estimates[methods[0]]
    for pair, (estimator, fits) in enumerate(zip(estimators, fitted)):
        own, columns = estimator.cohort, pairs.columns(pair)
        with remarks.about(pair):
            weighting = review_weights(estimator, fits, request.models.trim, methods)
            review_events(own, fits.weights(own, methods[0]))
            review_ties(own, main.values[columns], main.std_error[columns])
        comparisons.append(Comparison(estimator, fits, weighting))
    remarks.release()
    return HazardDifferenceResult(
        _record=record(request),
        _sample=cohort.sample,
        _table=with_unseen_events(table, [comparisons], uncertainty.level),
        _estimates=estimates,
        _models=all_models(comparisons),
        _weighting=comparisons[0].weighting,
        _estimator=estimators[0],
        _fits=fitted[0],
        _further=tuple(comparisons[1:]),
    )
