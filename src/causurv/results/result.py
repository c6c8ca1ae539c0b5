"""What every estimator returns."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from causurv.data import coding
from causurv.data.risk_sets import ratio
from causurv.data.sample import Sample
from causurv.errors import InputError, choose, count, listing, warn
from causurv.inference.estimate import Estimate
from causurv.results import text
from causurv.results.diagnostics import Diagnostics, influential
from causurv.runtime.output import PathLike, write_atomically

FORMAT_VERSION = 1
_VARIANCES = {
    "influence": "influence functions",
    "martingale": "the martingale variance",
    "bootstrap": "{resamples} bootstrap resamples",
}

Figure = tuple[str, Callable[[Any], Any]]


@dataclass(frozen=True)
class Record:
    """How a result was made. `arguments` holds each keyword as it would be typed."""

    function: str
    arguments: Mapping[str, str]
    level: float
    seed: int
    resamples: int
    versions: Mapping[str, str]
    n_jobs: int | None
    progress: bool | None

    @property
    def call(self) -> str:
        """The call as Python."""
        typed = [value if name == "data" else f"{name}={value}" for name, value in self.arguments.items()]
        return f"cs.{self.function}(\n    " + ",\n    ".join(typed) + ",\n)"


@cache
def versions() -> dict[str, str]:
    """The software that the numbers depend on."""
    packages = ("causurv", "numpy", "scipy", "pandas", "scikit-learn", "numba", "formulaic")
    return {name: metadata.version(name) for name in packages} | {"python": python_version()}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """Estimates with their uncertainty, the models behind them and what to beware of. Immutable.

    Attributes
    ----------
    warnings : tuple of str
        Every `FitWarning` of the fit.
    notes : tuple of str
        Facts about the fit that are no cause for alarm, such as how much was trimmed.
    """

    _record: Record
    _sample: Sample
    _table: pd.DataFrame
    _estimates: Mapping[str, Estimate]
    _models: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    _assumptions: ClassVar[tuple[str, ...]]
    _references: ClassVar[tuple[str, ...]]

    def to_frame(self) -> pd.DataFrame:
        """A row for each method, cause, time and term. A ratio's interval is made on the log scale."""
        return self._table.copy()

    @property
    def models(self) -> dict[str, Any]:
        """The fitted nuisance models by role: a dict where there is one per cause or arm, a list per fold."""
        return dict(_copied(self._models))

    def coefficients(self) -> pd.DataFrame:
        """The coefficient tables of all nuisance models that have one, in one table."""
        tables = [
            model.coefficients().assign(model=name, fold=fold)
            for name, fold, model in self._each_model()
            if hasattr(model, "coefficients")
        ]
        table = pd.concat(
            [one for one in tables if len(one)] or [pd.DataFrame(columns=["model", "fold", "term", "estimate"])]
        )
        return table[["model", "fold", *table.columns.drop(["model", "fold"])]].reset_index(drop=True)

    @property
    def influence(self) -> pd.DataFrame | None:
        """Centred influence values: a row per subject in the data's order, a column per row of `to_frame()`.

        Without clusters, an influence-function standard error is the root of the column's sum of squares
        over n. Methods without an influence function have no columns. Under the martingale variance and Lin and
        Ying's sandwich they are those variances' terms, which are not centred.
        """
        known = {m: one.by_subject for m, one in self._estimates.items() if one.by_subject is not None}
        if not known:
            return None
        columns = self._table.index[self._table["method"].isin(known)]
        return self._sample.in_user_order(np.hstack(list(known.values())) * len(self._sample), columns)

    def finding(self) -> str:
        """The main result in plain words."""
        raise NotImplementedError

    def diagnostics(self) -> Diagnostics:
        """Tables and plots that show whether the adjustment worked."""
        found = self._diagnostics()
        effects = ~self._table["term"].isin(["control", "treated", "ratio"]).to_numpy()
        own = (self._table["method"] == self._main).to_numpy()
        table = influential(self._sample, self._estimates[self._main], self._table[own], effects[own])
        return found if table is None else found.plus(influential=table)

    def plot(self, ax: Any = None) -> Any:
        """Draw the estimates on `ax`, or on a new figure, and return the axes."""
        raise NotImplementedError

    def report(self, path: PathLike) -> Path:
        """Write one self-contained HTML page, with no subject-level rows, and return its path."""
        from causurv.results.report import page

        return write_atomically(path, page(self, {}), self._inputs)

    def to_json(self, path: PathLike | None = None) -> str:
        """The estimates, finding, warnings, call and versions as JSON, also written to `path` if given."""
        content = text.as_json(self._summary())
        if path is not None:
            write_atomically(path, content + "\n", self._inputs)
        return content

    def __str__(self) -> str:
        return self._text(40)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from causurv.results.report import notebook_view

        return notebook_view(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.pop("format_version") > FORMAT_VERSION:
            raise InputError("This result was saved by a newer causurv. Upgrade to open it.")
        vars(self).update(state)

    def _check_dominance(self) -> None:
        """Warn if one subject makes most of the variance of an effect, at the last horizon if there are any."""
        for method, estimate in self._estimates.items():
            rows = self._table[self._table["method"] == method]
            effects = ~rows["term"].isin(["control", "treated", "ratio"]) & ~(rows["time"] < rows["time"].max())
            if estimate.by_subject is not None and len(self._sample) >= 100:
                squares = estimate.by_subject[:, effects.to_numpy()] ** 2
                if (share := ratio(squares.max(axis=0), squares.sum(axis=0)).max()) > 0.5:
                    warn(
                        f"One subject accounts for {share:.0%} of the variance of a {method} estimate, so its "
                        "interval is unreliable. See diagnostics(); try an earlier horizon or a larger trim."
                    )

    @property
    def _title(self) -> str:
        raise NotImplementedError

    def _diagnostics(self) -> Diagnostics:
        raise NotImplementedError

    def _approach(self) -> str:
        """What was estimated and how, for the methods paragraph."""
        raise NotImplementedError

    def _figures(self) -> list[Figure]:
        """The report's plots of the estimates, each a caption and a function that draws on axes."""
        return [("The estimates with their intervals.", self.plot)]

    @property
    def _main(self) -> str:
        """The method that the finding quotes: the first that adjusts."""
        return next((method for method in self._estimates if method != "unadjusted"), "unadjusted")

    @property
    def _inputs(self) -> list[Path]:
        return [] if self._sample.source is None else [self._sample.source]

    @property
    def _unit(self) -> str:
        return self._sample.time_unit or "time units"

    @property
    def _time_label(self) -> str:
        unit = self._sample.time_unit
        return f"Time ({unit or f'unit of column {self._sample.time_name}'})"

    def _method(self, method: str | None) -> str:
        return self._main if method is None else choose("method", method, self._estimates)

    def _cause(self, cause: Any) -> Any:
        """The label that the user means, or the first."""
        labels = self._table["cause"].unique().tolist()
        place = 0 if cause is None else coding.match(cause, labels)
        if place is None:
            raise InputError(f"cause={cause!r} is not known. Choose from {listing(labels)}.")
        return labels[place]

    def _described(self, descriptions: Mapping[str, str]) -> str:
        return " and by ".join(descriptions[method] for method in self._estimates)

    def _subtitle(self) -> str:
        kinds = dict.fromkeys(one.variance for one in self._estimates.values() if one.variance != "none")
        sources = " and ".join(_VARIANCES[kind].format(resamples=self._record.resamples) for kind in kinds)
        cluster = self._sample.cluster
        clusters = "" if cluster is None else f" in {count(int(cluster.max()) + 1, 'cluster')}"
        intervals = f"; {100 * self._record.level:g}% intervals from {sources}" if sources else ""
        return f"{count(len(self._sample), 'subject')}{clusters}{intervals}"

    def _text(self, most: int | None, *, with_warnings: bool = True) -> str:
        parts = [
            text.paragraphs([self._title, self._subtitle()]),
            text.plain_table(self._table, most),
            text.paragraphs([self.finding()]),
            "\n".join(
                filter(
                    None,
                    [
                        text.paragraphs(self.notes, "Note: "),
                        text.paragraphs(self.warnings * with_warnings, "Warning: "),
                    ],
                )
            ),
        ]
        return "\n\n".join(filter(None, parts))

    def _summary(self) -> dict[str, Any]:
        record = self._record
        return {
            "format_version": FORMAT_VERSION,
            "function": record.function,
            "finding": self.finding(),
            "subjects": len(self._sample),
            "dropped": self._sample.dropped,
            "time_unit": self._sample.time_unit,
            "level": record.level,
            "variance": {method: one.variance for method, one in self._estimates.items()},
            "estimates": text.records(self._table),
            "warnings": self.warnings,
            "notes": self.notes,
            "call": record.call,
            "random_state": record.seed,
            "versions": dict(record.versions),
        }

    def _each_model(self) -> Iterator[tuple[str, int | None, Any]]:
        """Each fitted model with its name and its fold."""

        def walk(name: str, node: Any) -> Iterator[tuple[str, int | None, Any]]:
            if isinstance(node, Mapping):
                for key, child in node.items():
                    yield from walk(f"{name}, {key}" if name else key, child)
            elif isinstance(node, list):
                yield from ((name, fold + 1, model) for fold, model in enumerate(node))
            else:
                yield name, None, node

        return walk("", self._models)


def _copied(node: Any) -> Any:
    if isinstance(node, Mapping):
        return {key: _copied(child) for key, child in node.items()}
    return list(node) if isinstance(node, list) else node
