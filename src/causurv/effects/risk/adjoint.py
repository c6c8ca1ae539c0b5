"""The derivatives of the estimates in the hazards of proportional hazards models, and in the weights.

In the symbols of `recursion`, the derivatives of one subject's phi_j are

    in h_k(s), the chance of cause k at s:    [Q(s-) - c(s)] [1(k = j) g(s) - V(s)]
    in log c(s):                              c(s) [g(s) dM_j(s) - V(s) dM(s)]

The first is how much of the subject is exposed to that chance, times what the event would add less what would
otherwise be expected. So one pass forwards for Q and one backwards for V give the derivatives at all times, which is
the adjoint method. The treatment and censoring models act only through c(s) = w / G(s-).

The pass forwards keeps only Q and G at the start of each of the `spans`. The pass backwards works each span out again
from those, so that it stays in the processor's cache.
"""

from typing import NamedTuple

import numpy as np

from causurv.effects.risk import spans
from causurv.effects.risk.recursion import Hazards, TimeAxis
from causurv.effects.risk.spans import (
    CAUSE,
    CELLS,
    DROPOUT,
    EXPOSED,
    FAILING,
    INVERSE,
    KAPPA,
    SHRINK,
    SPAN,
    STATE,
    TILE,
    TOTAL,
    UNFLOORED,
    aligned,
)
from causurv.runtime.kernels import floats, inlined, integers, kernel

_Four = tuple[float, float, float, float]
# A tile's state goes on with more quantities for each time of the span and row: the terms of phi after s in which G is
# not at its floor; what a larger increment forgoes, where chances are rescaled; and V(s-), which a time later is V(s).
_LATER, _FORGONE, _BEFORE = range(STATE, STATE + 3 * CELLS, CELLS)
_EXPECTED = _BEFORE + TILE


class Derivatives(NamedTuple):
    """Those of the estimates, of which there is one for each cause and horizon. Models are the causes, then censoring.

    `by_jump` is in the log of each baseline increment, as models by times by estimates. `by_row` is in the log of each
    row's relative hazard, as models by rows by estimates. `by_weight` is in log w, as rows by estimates.
    """

    by_jump: np.ndarray
    by_row: np.ndarray
    by_weight: np.ndarray


def derivatives(
    outcome: Hazards,
    censoring: Hazards,
    axis: TimeAxis,
    member: np.ndarray,
    weight: np.ndarray,
    exit: np.ndarray,
    cause: np.ndarray,
    floor: float,
) -> Derivatives:
    """Differentiate the sum of phi over the rows. The arguments are as in `uncentred_values`.

    To give a row a share of that sum, multiply its `member` and `weight` by the share.
    """
    causes, rows, times = len(outcome.scale), len(exit), len(axis.times)
    columns, tiles, padded = causes * len(axis.horizons), -(-rows // TILE), -(-times // SPAN) * SPAN
    jumps, gains = np.zeros((causes + 1, padded)), np.zeros((len(axis.horizons), padded))
    jumps[:, :times] = np.vstack([outcome.table[..., 0], censoring.table[..., 0]])
    gains[:, :times] = axis.horizons[:, None] - axis.times if axis.integrated else 1.0
    gains *= np.arange(padded) < axis.covered[:, None]
    scale = np.vstack([outcome.scale, censoring.scale])
    by_jump, sums = np.zeros((causes + 1, columns, padded)), aligned(tiles, columns, causes + 2, TILE)
    scratch = aligned(_EXPECTED + CELLS), aligned(padded // SPAN, 2 * TILE), aligned(columns, 2 * TILE)
    model = jumps, bool(outcome.grouped), bool(censoring.grouped), float(floor)
    start, scales = spans.starts(member, weight, exit, cause), spans.tiled(scale)
    _adjoint(start, scales, scales.max(axis=2), gains, integers(axis.covered), *model, *scratch, by_jump, sums)
    by_row = sums.transpose(2, 0, 3, 1).reshape(causes + 2, -1, columns)[:, :rows]
    by_jump *= jumps[:, None]
    return Derivatives(by_jump[..., :times].transpose(0, 2, 1), by_row[:-1] * scale[..., None], by_row[-1])


def through_censoring(censoring: Hazards, exit: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate the sum of `terms`, which are in proportion to 1 / G just before the rows' last times at risk.

    Returns `by_jump` and `by_row` of `Derivatives` for the censoring model. G must not be 0.
    """
    jumps, scale = floats(censoring.table[0, :, 0]), floats(censoring.scale[0])
    by_jump, odds = _censoring_odds(jumps, scale, bool(censoring.grouped), integers(exit), floats(terms))
    return by_jump.T, odds[:, None] * terms


@kernel
def _adjoint(
    start: np.ndarray,
    scales: np.ndarray,
    greatest: np.ndarray,
    gains: np.ndarray,
    covered: np.ndarray,
    jumps: np.ndarray,
    grouped: bool,
    grouped_censoring: bool,
    floor: float,
    state: np.ndarray,
    kept: np.ndarray,
    carried: np.ndarray,
    by_jump: np.ndarray,
    by_row: np.ndarray,
) -> None:
    """Add the derivatives in the baseline increments to `by_jump`, and in the relative hazards and log w to `by_row`.

    `scales` are the tiles' relative hazards, with their `greatest`, and `gains` each horizon's g(s). `kept` holds Q and
    G for each span, and `carried` each estimate's V and later terms.
    """
    causes, horizons = len(jumps) - 1, len(covered)
    count = (covered[horizons - 1] + SPAN - 1) // SPAN
    exposed, expected, slope, later = state[EXPOSED:], state[_EXPECTED:], state[DROPOUT:], state[_LATER:]
    adjusted = state[_FORGONE:]
    for tile in range(len(start)):
        scale, sums, largest, followed = scales[tile], by_row[tile], greatest[tile], spans.begin(state, start[tile])
        for column in range(len(carried)):
            for i in range(2 * TILE):
                carried[column, i] = 0.0
        for step in range(2 * count):
            is_forwards = step < count
            span = step if is_forwards else 2 * count - 1 - step
            k = span * SPAN
            changing = 2 * TILE if k < followed else TILE  # G, which follows Q, matters only while some are at risk.
            if is_forwards:
                for i in range(changing):
                    kept[span, i] = state[i]
            else:
                for i in range(changing):
                    state[i] = kept[span, i]
            is_rescaled = _add_increments(state, scale, jumps, k, largest) > (0.0 if grouped else 1.0)
            if is_rescaled:
                spans.rescale(state, grouped)
            if k < followed:
                for t in range(SPAN):
                    jump = jumps[causes, k + t]
                    for i in range(TILE):
                        state[DROPOUT + t * TILE + i] = jump * scale[causes, i]
                spans.carry_at_risk(state, k, grouped_censoring, floor)
            else:
                spans.carry(state)
            if is_forwards:
                continue
            if is_rescaled:
                for cell in range(CELLS):
                    state[EXPOSED + cell] *= state[SHRINK + cell]
            if k < followed:  # An increment d lowers log G by d if times are grouped, and otherwise by -log(1 - d).
                for cell in range(CELLS):
                    staying = 1.0 if grouped_censoring else 1 - state[DROPOUT + cell]
                    state[DROPOUT + cell] = -1 / staying if staying > 0 else 0.0
            forgone = adjusted if is_rescaled else expected
            for horizon in range(horizons):
                if k >= covered[horizon]:
                    continue
                gain = gains[horizon, k], gains[horizon, k + 1], gains[horizon, k + 2], gains[horizon, k + 3]
                for j in range(causes):
                    column = j * horizons + horizon
                    _expect(state, carried, column, scale, jumps, j, k, gain, is_rescaled)
                    if k < followed:
                        _sum_terms(state, carried, sums, column, j, k, gain)
                        _add_up(slope, later, gain, False, scale, jumps, causes, k, column, by_jump, sums)
                    if is_rescaled:  # A larger increment of one cause then lowers the chances of all.
                        for cell in range(CELLS):
                            rise = state[_BEFORE + cell] - state[_EXPECTED + cell]
                            state[_FORGONE + cell] = state[_EXPECTED + cell] + state[KAPPA + cell] * rise
                    for c in range(causes):
                        _add_up(exposed, forgone, gain, c == j, scale, jumps, c, k, column, by_jump, sums)


@kernel
def _add_increments(state: np.ndarray, scale: np.ndarray, jumps: np.ndarray, k: int, largest: np.ndarray) -> float:
    """Set the total of the causes' increments, and return a bound on it from their `largest` relative hazards."""
    causes, most = len(largest) - 1, 0.0
    for c in range(0, causes, 2):  # In pairs, which halves what is written.
        other, is_pair = min(c + 1, causes - 1), c + 1 < causes
        a, b = _span_of(jumps, c, k, 1.0), _span_of(jumps, other, k, 1.0 * is_pair)
        most += max(a) * largest[c] + max(b) * largest[other]
        if c == 0:
            for i in range(TILE):
                first, second = scale[c, i], scale[other, i]
                for t in range(SPAN):
                    state[TOTAL + t * TILE + i] = a[t] * first + b[t] * second
        else:
            for i in range(TILE):
                first, second = scale[c, i], scale[other, i]
                for t in range(SPAN):
                    state[TOTAL + t * TILE + i] += a[t] * first + b[t] * second
    return most


@inlined
def _span_of(jumps: np.ndarray, model: int, k: int, factor: float) -> _Four:
    return (
        factor * jumps[model, k],
        factor * jumps[model, k + 1],
        factor * jumps[model, k + 2],
        factor * jumps[model, k + 3],
    )


@kernel
def _expect(
    state: np.ndarray,
    carried: np.ndarray,
    column: int,
    scale: np.ndarray,
    jumps: np.ndarray,
    j: int,
    k: int,
    gain: _Four,
    is_rescaled: bool,
) -> None:
    """Carry V of cause j back over the span from time k, in which g(s) is `gain`."""
    jump = _span_of(jumps, j, k, 1.0)
    for i in range(TILE):
        value, relative = carried[column, i], scale[j, i]
        for t in range(SPAN - 1, -1, -1):
            cell = t * TILE + i
            state[_EXPECTED + cell] = value
            shrunk = relative * state[SHRINK + cell] if is_rescaled else relative
            value += jump[t] * gain[t] * shrunk - state[TOTAL + cell] * value
        carried[column, i] = state[_BEFORE + i] = value


@kernel
def _sum_terms(
    state: np.ndarray,
    carried: np.ndarray,
    sums: np.ndarray,
    column: int,
    j: int,
    k: int,
    gain: _Four,
) -> None:
    """Add the span's terms c(s) [g(s) dM_j(s) - V(s) dM(s)] to the derivative in log w, and to the later terms."""
    of_weight = sums.shape[1] - 1
    for i in range(TILE):
        every, later = sums[column, of_weight, i], carried[column, TILE + i]
        failing, is_own = state[FAILING + i], state[CAUSE + i] == j
        for t in range(SPAN - 1, -1, -1):
            cell = t * TILE + i
            state[_LATER + cell] = later
            # The bracket is what follows s, which is the event's own gain or else V(s), less V(s-).
            after = (gain[t] if is_own else 0.0) if k + t == failing else state[_EXPECTED + cell]
            term = after - state[_BEFORE + cell]
            every += state[INVERSE + cell] * term
            later += state[UNFLOORED + cell] * term
        sums[column, of_weight, i], carried[column, TILE + i] = every, later


@kernel
def _add_up(
    exposed: np.ndarray,
    forgone: np.ndarray,
    gain: _Four,
    is_own: bool,
    scale: np.ndarray,
    jumps: np.ndarray,
    model: int,
    k: int,
    column: int,
    by_jump: np.ndarray,
    by_row: np.ndarray,
) -> None:
    """Add the derivatives in the baseline increments and the relative hazards of one model.

    Those in their products are `exposed` times the `gain` less what is `forgone`. Only the estimate's own cause gains.
    """
    jump, sum0, sum1, sum2, sum3 = _span_of(jumps, model, k, 1.0), 0.0, 0.0, 0.0, 0.0
    for i in range(TILE):
        d0 = exposed[i] * (is_own * gain[0] - forgone[i])
        d1 = exposed[TILE + i] * (is_own * gain[1] - forgone[TILE + i])
        d2 = exposed[2 * TILE + i] * (is_own * gain[2] - forgone[2 * TILE + i])
        d3 = exposed[3 * TILE + i] * (is_own * gain[3] - forgone[3 * TILE + i])
        relative = scale[model, i]
        sum0, sum1, sum2, sum3 = sum0 + relative * d0, sum1 + relative * d1, sum2 + relative * d2, sum3 + relative * d3
        by_row[column, model, i] += jump[0] * d0 + jump[1] * d1 + jump[2] * d2 + jump[3] * d3
    by_jump[model, column, k] += sum0
    by_jump[model, column, k + 1] += sum1
    by_jump[model, column, k + 2] += sum2
    by_jump[model, column, k + 3] += sum3


@kernel
def _censoring_odds(
    jumps: np.ndarray, scale: np.ndarray, grouped: bool, exit: np.ndarray, terms: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives of -log G in the log increments, summed over rows by `terms`, and over each row's times."""
    by_jump, by_row, odds = np.zeros((terms.shape[1], len(jumps))), np.zeros(len(exit)), np.zeros(len(jumps))
    for i in range(len(exit)):
        relative, over_times = scale[i], 0.0
        for k in range(exit[i] - 1):
            dropout = jumps[k] * relative
            odds[k] = dropout / (1.0 if grouped else 1 - dropout)
            over_times += odds[k]
        by_row[i] = over_times
        for column in range(terms.shape[1]):
            term = terms[i, column]
            if term != 0:
                for k in range(exit[i] - 1):
                    by_jump[column, k] += term * odds[k]
    return by_jump, by_row
