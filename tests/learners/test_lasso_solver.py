"""The lasso's short cuts, each against the plain arithmetic that it stands for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from causurv.data.design.matrix import Design
from causurv.data.design.packed import PackedDesign
from causurv.learners.lasso import elementary, matrix, path
from causurv.learners.lasso.losses import HeldOut, Loss, Outcome, Work, evaluate
from causurv.learners.training import Response, Training


def mixed(n):
    """Numbers among 0/1 columns that are rare, common and constant: packed, and as floats."""
    rng = np.random.default_rng(0)
    columns = [rng.random(n) < share for share in [0.5, 0.05, 0.9, 0, 1, *np.linspace(0.1, 0.7, 6)]]
    columns[1:1] = [50 + rng.normal(size=n), rng.exponential(size=n)]
    names = tuple(map(str, range(len(columns))))
    return PackedDesign.of_columns(n, columns, names), np.column_stack(columns), rng.uniform(0.5, 2, n)


def problem_of(loss, n=300):
    design, cells, weights = mixed(n)
    rng, signal = np.random.default_rng(1), cells[:, 0] + (cells[:, 1] - 50) / 2 - cells[:, 4]
    if loss in (Loss.SQUARED, Loss.LOGISTIC):
        response = Response(1.0 * (signal + rng.logistic(size=n) > 0))
    else:
        events = rng.choice([0.0, 1.0, -1.0 if loss == Loss.GROUPED else 1.0], n)
        response = Response(events, np.ceil(4 * rng.exponential(np.exp(-signal))))
    return path.Problem.of(Training.of(design, response, weights), loss, np.arange(13) == 0, 1.0), cells


def test_the_exponential_and_the_logarithm():
    sizes = np.geomspace(1e-200, 300, 400).tolist() + np.linspace(0.01, 5, 200).tolist()
    x = np.append(sizes, np.negative(sizes))
    assert_allclose([elementary.exp_less(one, 0.0) for one in x], np.exp(x), rtol=2e-14)
    assert_allclose([elementary.exp_less(one, 1.0) for one in x], np.expm1(x), rtol=2e-14)
    assert_allclose([elementary.log(one) for one in sizes], np.log(sizes), rtol=2e-14)


@pytest.mark.parametrize("packed", [True, False])
def test_products_equal_those_of_the_standardised_cells(packed):
    design, cells, weights = mixed(2 * matrix._TILE_ROWS + 5)
    weights /= weights.sum()
    chosen = np.random.default_rng(0).permutation(13)[:-1]
    design, cells = (design if packed else Design(cells, design.names)).columns(chosen), cells[:, chosen]
    x, shift, scale = matrix.standardise(design, weights)
    assert len(x.numbers) <= 2 and (np.isinf(scale) == (np.ptp(cells, axis=0) == 0)).all()
    plain, every, coef = (cells - shift) / scale, np.arange(12), np.linspace(-1, 1, 12)
    assert_allclose([weights @ plain, weights @ plain**2], [np.zeros(12), np.isfinite(scale)], atol=1e-11)
    assert_allclose(matrix.ranges(x), np.ptp(plain, axis=0))
    own = weights * (cells[:, 0] > 0)
    assert_allclose(matrix.moments(x, own / own.sum()), own @ [plain, plain**2] / own.sum(), atol=1e-11)
    vector, gram = np.empty(len(cells)), matrix.Gram.empty(own).with_room(0, 12)
    matrix.combine(x, every, coef, 2.0, vector)
    assert_allclose(vector, 2 + plain @ coef, atol=1e-11)
    matrix.extend_gram(x, every, 0, gram, vector)
    assert_allclose(gram.matrix[:12, :12], np.cov(plain.T, aweights=own, ddof=0) * own.sum(), atol=1e-4)


@pytest.mark.parametrize("extrapolated", [False, True])
@pytest.mark.parametrize("loss", Loss)
def test_a_path_is_optimal_and_scores_held_out_rows_by_their_loss(loss, extrapolated, monkeypatch):
    monkeypatch.setattr(path, "_EXTRAPOLATED_ROWS", 0 if extrapolated else 10**9)
    problem, cells = problem_of(loss)
    plain, fold = (cells[problem.order] - problem.shift) / problem.scale, np.arange(300) % 4
    fit, held_out = path._Path(problem, fold > 1, 0.93), HeldOut(problem.outcome, problem.weights, np.arange(0, 300, 4))
    outcome, literal, skipped = problem.outcome, Work.of(problem.outcome), 0

    def value(rows):
        literal.weights[:], literal.eta[:] = problem.weights * rows, plain @ fit.state.coef[:-1] + fit.state.coef[-1]
        return evaluate(outcome, literal)

    for penalty in fit.penalty * 0.93 ** np.arange(30):
        fit.advance(penalty, 5e-3, work := fit.resume())
        added = value(fold != 1) - value(fold > 1) if loss in (Loss.COX, Loss.GROUPED) else value(fold == 0)
        assert fit.held_out_loss(held_out, work) == pytest.approx(added, rel=1e-9)
        value(fold > 1)
        gradient, coef = literal.grad @ plain / literal.weights.sum(), fit.state.coef[:-1]
        assert (np.abs(gradient - fit.state.gradient[:-1]) <= fit._doubt + 1e-12).all()
        assert (np.abs(gradient + penalty * fit.sd * np.sign(coef)) <= penalty * (fit.sd * (coef == 0) + 5e-3)).all()
        skipped += np.count_nonzero(fit._doubt[fit._outside])
    assert skipped and len(fit.working) > 3


def test_the_cox_loss_is_the_partial_likelihood():
    rng = np.random.default_rng(0)
    time, y, eta = np.sort(rng.integers(0, 9, 40)) * 1.0, rng.integers(0, 2, 40) * 1.0, 30 + rng.normal(size=40)
    y[time <= 1], w = 0, rng.integers(0, 3, 40) * (time < 8) / 40
    work = Work.of(outcome := Outcome.of(Loss.COX, y, time))
    work.weights[:], work.eta[:] = w, eta
    terms = [w[i] * (np.log(w * (time >= time[i]) @ np.exp(eta)) - eta[i]) for i in np.flatnonzero(w * y)]
    assert evaluate(outcome, work) == pytest.approx(sum(terms), rel=1e-12)
