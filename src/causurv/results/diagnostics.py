"""A set of named diagnostic tables, and the ones that every estimator makes alike."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causurv.data.risk_sets import ratio
from causurv.data.sample import Sample
from causurv.errors import InputError, count, listing
from causurv.inference.estimate import Estimate
from causurv.results import plots, text

TITLES = {
    "overlap": "Overlap: how likely treatment was, by the treatment model",
    "balance": "Covariate balance: standardised differences before and after weighting",
    "weights": "Weights and effective sample size",
    "censoring": "Censoring weights",
    "exclusions": "What was dropped or trimmed",
    "at_risk": "Numbers at risk",
    "visits": "Visit patterns",
    "e_values": "E-values: the least confounding, as a risk ratio, that could explain the ratio or its limit",
    "penalties": "Penalised models: chosen penalty, columns selected and held-out loss",
    "selected": "Selected covariates",
    "cross_validation": "Cross-validation curves",
    "magnitudes": "Magnitudes of the nuisance fits (Hou, Bradic and Xu)",
    "influential": "The most influential subjects: how far each moves an estimate, in standard errors",
}
_IMBALANCE = 0.1


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Mapping[str, pd.DataFrame]):
    """Tables by name, as in `diagnostics["balance"]` or `diagnostics.balance`. Printing shows them all."""

    _tables: Mapping[str, pd.DataFrame]
    _overlap: plots.Groups | None = None
    _weights: plots.Groups | None = None

    def __getitem__(self, name: str) -> pd.DataFrame:
        return self._tables[name].copy()

    def __iter__(self) -> Iterator[str]:
        return (name for name in TITLES if name in self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def __getattr__(self, name: str) -> pd.DataFrame:
        if name.startswith("_") or name not in self._tables:
            raise AttributeError(name if name.startswith("_") else f"No table {name!r}; there are {listing(self, 20)}.")
        return self[name]

    def __str__(self) -> str:
        parts = [f"{TITLES[name]} [{name}]\n{text.plain_table(table, 30)}" for name, table in self.items()]
        return "\n\n".join([*parts, *filter(None, [text.paragraphs(self.advice, "Advice: ")])])

    __repr__ = __str__

    @property
    def advice(self) -> list[str]:
        """What the tables suggest trying."""
        balance = self._tables.get("balance")
        if balance is None or not (left := balance["after"].abs() > _IMBALANCE).any():
            return []
        worst = balance[left].sort_values("after", key=abs, ascending=False)["covariate"]
        return [
            f"After weighting, a standardised difference above {_IMBALANCE} remains in {count(len(worst), 'column')}: "
            f"{listing(worst, 4)}. Try splines or interactions in treatment_model, or learners='stack'."
        ]

    def plus(self, **tables: pd.DataFrame) -> "Diagnostics":
        """These diagnostics with further tables."""
        return replace(self, _tables={**self._tables, **tables})

    def plot_overlap(self, ax: Any = None) -> Any:
        """Histograms of the fitted chance of treatment."""
        return plots.histograms(ax, _needed(self._overlap, "a treatment model"))

    def plot_weights(self, ax: Any = None) -> Any:
        """Box plots of the weights by arm."""
        return plots.boxes(ax, _needed(self._weights, "weights"), log=True)

    def plot_balance(self, ax: Any = None) -> Any:
        """A Love plot of the (at most 25) least balanced covariates."""
        return plots.love(ax, _needed(self._tables.get("balance"), "covariates"), _IMBALANCE)

    def plot_cross_validation(self, ax: Any = None, *, model: str | None = None) -> Any:
        """The held-out loss against the penalty, for a model named in the table `penalties`."""
        curves = _needed(self._tables.get("cross_validation"), "a cross-validated penalty")
        names = curves["model"].unique().tolist()
        if model is not None and model not in names:
            raise InputError(f"model={model!r} is not known. Choose from {listing(names)}.")
        return plots.cross_validation(ax, curves[curves["model"] == (model or names[0])])


def _needed(part: Any, what: str) -> Any:
    if part is None:
        raise InputError(f"This plot needs {what}, and this fit has none. Use a method that adjusts.")
    return part


def spread(groups: plots.Groups) -> pd.DataFrame:
    """The range and some quantiles of each group's values."""
    levels = {"min": 0, "1%": 0.01, "25%": 0.25, "median": 0.5, "75%": 0.75, "99%": 0.99, "max": 1}
    rows = [
        [name, *np.quantile(values, list(levels.values()))] for name, values in groups.values.items() if len(values)
    ]
    return pd.DataFrame(rows, columns=["group", *levels])


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / (weights**2).sum()) if weights.any() else 0.0


def weight_table(groups: plots.Groups) -> pd.DataFrame:
    """Each group's size before and after weighting."""
    rows = [(name, len(w), effective_size(w), w.min(), w.max()) for name, w in groups.values.items() if len(w)]
    return pd.DataFrame(rows, columns=["group", "subjects", "effective_size", "min", "max"])


def exclusions(counts: Mapping[str, int]) -> pd.DataFrame:
    """Counts of what was left out or altered."""
    return pd.DataFrame({"what": list(counts), "count": list(counts.values())})


def influential(sample: Sample, estimate: Estimate, rows: pd.DataFrame, effects: np.ndarray) -> pd.DataFrame | None:
    """The ten subjects who move any effect most, with the effect that each moves."""
    if estimate.by_subject is None:
        return None
    columns = np.flatnonzero(effects)
    shifts = ratio(estimate.by_subject[:, columns], estimate.std_error[columns])
    column = np.abs(shifts).argmax(axis=1)
    largest = shifts[np.arange(len(shifts)), column]
    top = np.argsort(-np.abs(largest), kind="stable")[:10]
    table = rows.iloc[columns[column[top]]][["cause", "time", "term"]].reset_index(drop=True)
    table.insert(0, "subject", [str(label) if isinstance(label, tuple) else label for label in sample.labels[top]])
    return table.assign(shift=largest[top])


def penalty_tables(models: Iterable[tuple[str, int | None, Any]]) -> dict[str, pd.DataFrame]:
    """What the penalised models among `models` selected, and how they were tuned."""
    summary, selected, curves = [], [], []
    for name, fold, model in models:
        if hasattr(model, "selected_"):
            loss = np.nan if model.cv_ is None else model.cv_["loss"].min()
            summary.append((name, fold, model.penalty_, len(model.selected_), loss))
            selected += [(name, column) for column in model.selected_]
            curves += [] if model.cv_ is None else [model.cv_.assign(model=name, fold=fold)]
    if not summary:
        return {}
    chosen = pd.DataFrame(selected, columns=["model", "covariate"])
    tables = {
        "penalties": pd.DataFrame(summary, columns=["model", "fold", "penalty", "selected", "held_out_loss"]),
        "selected": chosen.groupby(["model", "covariate"], sort=False).size().reset_index(name="fits"),
    }
    if curves:
        columns = ["model", "fold", "penalty", "loss", "std_error"]
        tables["cross_validation"] = pd.concat(curves, ignore_index=True)[columns]
    return tables
