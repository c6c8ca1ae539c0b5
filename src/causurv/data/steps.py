"""Times counted in steps, so that a decision's time is a whole number."""

import math
from numbers import Real

import numpy as np

from causurv.data import clock, limits, rounding
from causurv.errors import InputError
from causurv.protocols import Times

_RELATIVE = 1e-9


def count_steps(step: float, horizon: Times) -> int:
    """The number of decisions before the last horizon. Every horizon must be a multiple of `step`."""
    if isinstance(step, bool) or not isinstance(step, Real) or not 0 < step < math.inf:
        raise InputError(f"step={step!r} cannot be used. Give the positive time between decisions, in the data's unit.")
    horizons = clock.horizons(horizon)
    if horizons[-1] / step > limits.STEPS:
        raise InputError(
            f"step={step:g} makes more than {limits.STEPS:,} decisions before horizon={horizons[-1]:g}. Give a "
            "larger step."
        )
    for time in horizons:
        steps = time / step
        if round(steps) == 0 or not math.isclose(steps, round(steps), rel_tol=_RELATIVE):
            nearest = sorted({max(math.floor(steps), 1), max(math.ceil(steps), 1)})
            raise InputError(
                f"horizon={time:.12g} is not a positive multiple of step={step:.12g}. Give "
                f"{' or '.join(f'{one * step:.12g}' for one in nearest)}, or another step."
            )
    return round(float(horizons[-1] / step))


def in_steps(times: np.ndarray, step: float) -> np.ndarray:
    """`times / step`, made whole where a time differs from a decision's only by rounding."""
    steps = times / step
    between = np.flatnonzero(np.isfinite(steps) & (steps != np.rint(steps)))
    if len(between):
        tolerance = np.maximum(noise(steps[between], times[between]), _printing_error(times[between], step) / step)
        steps[between] = rounding.onto(steps[between], np.rint(steps[between]), tolerance)
    return steps


def noise(steps: np.ndarray, *stored: np.ndarray) -> np.ndarray:
    """How far arithmetic and storage can have moved `steps`, which were computed from the `stored` times."""
    return np.asarray(max(_RELATIVE, rounding.precision(*stored)) * np.maximum(steps, 1))


def decision_times(steps: int, step: float) -> np.ndarray:
    """The times as a user would type them in a formula: 3 steps of 0.3 are 0.9, not 0.8999999999999999."""
    exact = np.arange(steps) * step
    short = np.array([float(f"{time:.10g}") for time in exact])
    return np.where(np.abs(short - exact) <= 1e-15 * exact, short, exact)


def _printing_error(times: np.ndarray, step: float) -> float:
    """Half of the last decimal, if all times were written with few, as 1/12 is in 0.0833."""
    for decimals in range(2, 9):
        if all(np.array_equal(np.round(some, decimals), some) for some in (times[:100], times)):
            error = 0.501 * 10.0**-decimals
            return error if error <= step / 100 else 0.0
    return 0.0
