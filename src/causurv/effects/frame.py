"""The frame that every question runs in: its threads, its progress, its warnings and its record."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import pandas as pd

from causurv.data import limits
from causurv.data.table import Table
from causurv.display.text import uncapitalised
from causurv.errors import InputError
from causurv.imputation.completion import Completion, completion_of, loaded
from causurv.options import Request
from causurv.remarks import Remark, collect, note_again, noting, warn_again
from causurv.results.combining import combine
from causurv.results.imputed import said_once
from causurv.results.record import Record, versions
from causurv.results.result import Result
from causurv.results.table import check_dominance
from causurv.runtime.memory import require_memory
from causurv.runtime.progress import showing
from causurv.runtime.tasks import run_tasks
from causurv.runtime.threads import budget

R = TypeVar("R", bound=Result)


def run(answer: Callable[[Request], R], request: Request) -> R:
    """Answer the request within its thread budget, and attach and raise what was said on the way."""
    runtime = request.runtime
    with budget(runtime.n_jobs), showing(runtime.progress, request.function), collect() as messages, noting() as notes:
        read = loaded(request)
        _preflight(read)
        completion = completion_of(read)
        result = answer(read) if completion is None else _pool(answer, completion)
        check_dominance(result._table, result._estimates, len(result._sample))
    merged = _merged(messages)
    for message in merged:
        warn_again(message)
    return replace(result, warnings=merged, notes=tuple(notes))


def _preflight(request: Request) -> None:
    """Check the memory from what the call shows. Designs and estimates are checked again once they are counted."""
    if not isinstance(request.data, pd.DataFrame) or len(request.data) < limits.MANY_ROWS:
        return
    table, covariates = Table(request.data, request.data.index), request.adjustment.covariates
    id = table.optional(request.columns.id, "id")
    require_memory(
        len(table.frame) if id is None else table.frame[id].nunique(),
        columns=len(covariates) if isinstance(covariates, list | tuple) else 0,
        estimates=len(request.methods) * (len(request.horizon) if isinstance(request.horizon, list | tuple) else 1),
        forests=request.models.learners == "forest",
    )


def _pool(answer: Callable[[Request], R], completion: Completion) -> R:
    """Answer for each completed table, pool the results, and say once what they said."""
    parts = run_tasks(partial(_answer_one, answer, completion), range(completion.count), "Imputations")
    result = combine(parts, completion.source, completion.missing, completion.gaps)
    for message in said_once([part.warnings for part in result._parts]):
        warn_again(message)
    for message in said_once([part.notes for part in result._parts]):
        note_again(message)
    assert result._imputations is not None
    result._imputations.review(result._main)
    return result


def _answer_one(answer: Callable[[Request], R], completion: Completion, number: int) -> R:
    with collect() as messages, noting() as notes:
        try:
            result = answer(completion.request(number))
        except InputError as error:
            if number == 0:  # Most likely a fault of the call, and not of this table.
                raise
            raise InputError(f"In completed table {number + 1}: {error}") from None
    return replace(result, warnings=_merged(messages), notes=tuple(notes))


def record(request: Request) -> Record:
    """What is needed to repeat the call."""
    uncertainty, runtime = request.uncertainty, request.runtime
    settings = float(uncertainty.level), int(uncertainty.random_state), uncertainty.resamples
    return Record(request.function, request.typed, *settings, versions(), runtime.n_jobs, runtime.progress)


def _merged(remarks: list[Remark]) -> tuple[Remark, ...]:
    """Say once what several models have all warned of, after the names of them all."""
    merged: dict[str, Remark] = {}
    for remark in remarks:
        models = remark.fields.get("models", ())
        said = remark._without(_naming(models)) if models else remark
        if merged.setdefault(said, remark) is not remark and models:
            models = tuple(dict.fromkeys([*merged[said].fields.get("models", ()), *models]))
            merged[said] = said._framed(_naming(models), models=models)
    return tuple(merged.values())


def _naming(models: Sequence[str]) -> str:
    """What `about_model` puts before a warning, for one model or for several."""
    return ", ".join([models[0], *map(uncapitalised, models[1:])]) + ": "
