"""The frame that every question runs in: its threads, its progress, its warnings and its record."""

import warnings
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import pandas as pd

from causurv.data import limits
from causurv.data.table import Table, is_list
from causurv.display.text import uncapitalised
from causurv.errors import InputError
from causurv.imputation.completion import Completion, completion_of, loaded
from causurv.options import Request
from causurv.remarks import Remark, collect, note_again, noting, warn_again
from causurv.results.combining import bytes_to_pool, combine
from causurv.results.imputed import said_once
from causurv.results.record import Record, versions
from causurv.results.result import Result
from causurv.results.table import check_dominance
from causurv.runtime import memory
from causurv.runtime.progress import showing
from causurv.runtime.tasks import run_tasks
from causurv.runtime.threads import budget

R = TypeVar("R", bound=Result)

_KEPT_SHARE = 0.5  # Of the free memory, in advice on how many imputations to ask for. The rest is for the fitting.


def run(answer: Callable[[Request], R], request: Request) -> R:
    """Answer the request within its thread budget, and attach and raise what was said on the way."""
    try:
        return _run(answer, request)
    except MemoryError:
        pass  # An error that was raised in here would keep the call's arrays alive, through this one's traceback.
    raise InputError(f"{request.function}() ran out of memory. {_ways_to_save(request)}, or run it with more memory.")


def _run(answer: Callable[[Request], R], request: Request) -> R:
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


def _ways_to_save(request: Request) -> str:
    """What the memory of this call grows with."""
    applies = {
        "subjects": True,
        "covariates or levels": True,
        "horizons": np.size(np.array(request.horizon, dtype=object)) > 1,
        "methods": len(request.methods) > 1,
        "decisions (a larger step)": request.function == "strategy_risk",
        "imputations": request.columns.missing == "impute" or is_list(request.data),
        "threads (n_jobs=1)": request.runtime.n_jobs != 1,
    }
    *first, last = (name for name in applies if applies[name])
    return f"Use fewer {', fewer '.join(first)} or fewer {last}"


def _preflight(request: Request) -> None:
    """Check the memory from what the call shows. Designs and estimates are checked again once they are counted."""
    if not isinstance(request.data, pd.DataFrame) or len(request.data) < limits.MANY_ROWS:
        return
    table, covariates = Table(request.data, request.data.index), request.adjustment.covariates
    id = table.optional(request.columns.id, "id")
    memory.require_memory(
        len(table.frame) if id is None else table.frame[id].nunique(),
        columns=len(covariates) if isinstance(covariates, list | tuple) else 0,
        estimates=len(request.methods) * (len(request.horizon) if isinstance(request.horizon, list | tuple) else 1),
        forests=request.models.learners == "forest",
    )


def _pool(answer: Callable[[Request], R], completion: Completion) -> R:
    """Answer for each completed table, pool the results, and say once what they said."""
    with closing(_answers(answer, completion)) as parts:  # After an error, no more tables are begun.
        result = combine(parts, completion.source, completion.missing, completion.gaps)
    for message in said_once([part.warnings for part in result._parts]):
        warn_again(message)
    for message in said_once([part.notes for part in result._parts]):
        note_again(message)
    assert result._imputations is not None
    result._imputations.review(result._main)
    return result


def _answers(answer: Callable[[Request], R], completion: Completion) -> Generator[R, None, None]:
    """The result of each completed table. The first two show whether there is room for all."""
    free = memory.free_bytes()
    results = run_tasks(partial(_answer_one, answer, completion), range(completion.count), "Imputations")
    try:
        for number, result in enumerate(results, 1):
            if number == 1:
                first = replace(result, _estimates={})
            elif number == 2 < completion.count:
                _check_room(bytes_to_pool(result, shared=(first, completion)), completion, free)
            yield result
    except (InputError, GeneratorExit):
        with warnings.catch_warnings(action="ignore"):  # joblib warns of the tasks that this cancels.
            del results
        raise


def _check_room(each: int, completion: Completion, free: float) -> None:
    """Refuse more results of `each` bytes than fit in what was `free` before the first."""
    most = int(min(_KEPT_SHARE * memory.free_bytes() / max(each, 1), completion.count))
    remedy = f"Set imputations={most} or fewer" if completion.source == "chained" else f"Give at most {most} tables"
    memory.require_bytes(
        each * completion.count,
        f"Pooling {completion.count:,} imputations, whose results take {each / 1e6:,.1f} MB each,",
        remedy if most >= 2 else "Analyse fewer subjects or fewer horizons",
        free,
    )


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
