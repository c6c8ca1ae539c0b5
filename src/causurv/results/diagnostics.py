"""A set of named diagnostic tables with their plots, and the ones that every estimator makes alike."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from causurv.counts import Count
from causurv.data.columns import coding
from causurv.data.risk_sets import ratio
from causurv.data.shapes.sample import Sample
from causurv.display import charts, plots, terminal
from causurv.display.content import Figure
from causurv.display.disclosure import Disclosure, Rule
from causurv.display.labels import LabelsLike
from causurv.display.suppression import Ledger
from causurv.display.tables import Table
from causurv.errors import InputError, choose, count, listing
from causurv.inference.estimate import Estimate
from causurv.inference.support import effective_size
from causurv.input_types import Label
from causurv.nuisance.balance import NOTICEABLE
from causurv.results.census import FollowUp
from causurv.results.diagnostic_counts import MOST_ROWS, coarsened_curves, decisions_shown, typed_table
from causurv.results.naming import Names
from causurv.results.table import present

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TITLES = {
    "missing": "What was missing, and how it was imputed",
    "missing_information": "Fraction of missing information, and degrees of freedom",
    "overlap": "Overlap: how likely treatment was, by the treatment model",
    "balance": "Covariate balance: standardised differences before and after weighting",
    "balance_over_time": "The largest standardised difference at each decision, before and after weighting",
    "followers": "Those who still follow each strategy at each decision, with their weights",
    "observed": "The risk with no intervention: the data's own, and each method's estimate",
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
T = TypeVar("T")


class _PlotOverTime(NamedTuple):
    """Two columns of a table, with their names in the legend."""

    table: str
    columns: dict[str, str]
    axis: str
    caption: str


_PLOTS_OVER_TIME = {
    "followers": _PlotOverTime(
        "followers",
        {"subjects": "Followers", "effective_size": "Effective size"},
        "Subjects",
        "Those who still follow each strategy, and their effective number after weighting.",
    ),
    "weights": _PlotOverTime(
        "followers",
        {"mean_weight": "Mean", "largest_weight": "Largest"},
        "Weight",
        "The followers' weights at each decision.",
    ),
    "balance": _PlotOverTime(
        "balance_over_time",
        {"after": "After weighting", "before": "Before weighting"},
        "Largest standardised difference",
        "Those who keep to a strategy at each decision, against all who had kept to it until then.",
    ),
    "observed": _PlotOverTime(
        "observed",
        {"estimate": "Estimate", "data": "Data"},
        "Risk with no intervention",
        "The risk under treatment as it was given, beside the data's own curve. A gap comes from dropout that "
        "depends on the covariates, or from a wrong model.",
    ),
}


def _draw_over_time(ax: Axes | None, show: str, rows: pd.DataFrame, time_label: str) -> Axes:
    """Draw the plot that `show` names."""
    view = _PLOTS_OVER_TIME[show]
    if "arm" in rows:
        group = rows["arm"]
    else:
        causes = [cause if isinstance(cause, str) else f"cause {cause}" for cause in rows["cause"]]
        group = pd.Series([f"{method}, {cause}" for method, cause in zip(rows["method"], causes)], index=rows.index)
    ax = charts.paired_lines(ax, rows, group, view.columns, (time_label, view.axis))
    if show == "weights" and rows["largest_weight"].max() > 10:
        ax.set_ylim(bottom=min(rows["mean_weight"].min(), 1) / 1.2)
        plots.log_scale(ax, "y")
    return ax


def _thinned(table: pd.DataFrame) -> pd.DataFrame:
    """Evenly spaced times, few enough that a report shows every group's."""
    times = np.unique(table["time"])
    most = max(MOST_ROWS // int(table["time"].value_counts().max()), 2)
    kept = times[np.linspace(0, len(times) - 1, min(most, len(times))).round().astype(int)]
    return table[table["time"].isin(kept)]


@dataclass(frozen=True, eq=False, repr=False)
class Diagnostics(Mapping[str, pd.DataFrame]):
    """Tables by name, as in `diagnostics["balance"]` or `diagnostics.balance`. Printing shows them all."""

    _tables: Mapping[str, pd.DataFrame]
    _overlap: plots.Groups | None = None
    _weights: plots.Groups | None = None
    _chances: Mapping[Label, plots.Groups] | None = None
    # `balance` by the user's own covariates and levels, for the Love plot.
    _plain_balance: pd.DataFrame | None = None
    _known: Names | None = None
    _time_label: str = "Time"
    # The fit's counts, from which it is decided what to hide, and the events so far behind each row of `observed`.
    _ledger: Ledger | None = None
    _follow_up: FollowUp | None = None
    _observed_events: np.ndarray | None = None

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
        parts = [f"{TITLES[name]} [{name}]\n{terminal.frame(table, 30)}" for name, table in self.items()]
        return "\n\n".join([*parts, *filter(None, [terminal.paragraphs(self.advice, "Advice: ")])])

    __repr__ = __str__

    @property
    def advice(self) -> list[str]:
        """What the tables suggest trying."""
        balance = self._tables.get("balance")
        if balance is None or not (left := balance["after"].abs() > NOTICEABLE).any():
            return []
        worst = balance[left].sort_values("after", key=abs, ascending=False)["covariate"].drop_duplicates()
        return [
            f"After weighting, a standardised difference above {NOTICEABLE} remains in {count(len(worst), 'column')}: "
            f"{listing(worst, 4)}. Try splines or interactions in treatment_model, or learners='stack'."
        ]

    def plus(self, **tables: pd.DataFrame) -> Diagnostics:
        """These diagnostics with further tables."""
        return replace(self, _tables={**self._tables, **tables})

    def plot_overlap(
        self,
        ax: Axes | None = None,
        *,
        arm: Label = None,
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """Histograms of the fitted chance of treatment: with three or more arms, of `arm`, by default the reference.

        Under `suppress` or `round_counts`, no bar stands for fewer subjects than that.
        """
        shown = self._shown(labels, Rule.of(suppress, round_counts))
        groups = _needed(shown._overlap, "a treatment model")
        if arm is not None:
            if shown._chances is None:
                raise InputError("arm= is for three or more arms, since with two, one chance gives the other. Omit it.")
            if (place := coding.match(arm, list(shown._chances))) is None:
                raise InputError(f"arm={arm!r} is not known. Choose from {listing(shown._chances, 12)}.")
            groups = list(shown._chances.values())[place]
        return charts.histograms(ax, groups)

    def plot_weights(
        self,
        ax: Axes | None = None,
        *,
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """Box plots of the weights by arm, or for strategies their mean and largest at each decision.

        Under `suppress` or `round_counts`, no single subject's weight is drawn.
        """
        shown = self._shown(labels, Rule.of(suppress, round_counts))
        if "followers" in self:
            return shown.plot_over_time(ax, show="weights")
        return charts.boxes(ax, _needed(shown._weights, "weights"), log=True)

    def plot_balance(
        self,
        ax: Axes | None = None,
        *,
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """A Love plot of the (at most 25) least balanced covariates, for each arm against the reference.

        `suppress` or `round_counts` leaves out the covariates and features of which an arm has a count below it.
        """
        shown = self._shown(labels, Rule.of(suppress, round_counts))
        balance = _needed(shown._tables.get("balance"), "covariates")
        titles = list(balance["covariate"])
        if shown._plain_balance is not None:
            balance = shown._plain_balance
            titles = [
                str(name) + ("" if pd.isna(at) else f": {at}")
                for name, at in zip(balance["covariate"], balance["level"])
            ]
        if balance.empty:
            return plots.axes(ax, "Absolute standardised difference", "", 1)
        return charts.love(ax, balance.assign(covariate=titles), NOTICEABLE)

    def plot_over_time(
        self,
        ax: Axes | None = None,
        *,
        show: str = "followers",
        labels: LabelsLike = None,
        suppress: int | None = None,
        round_counts: int | None = None,
    ) -> Axes:
        """For strategies: the "followers", their "weights" or "balance" at each decision, or the "observed" risk.

        Under `suppress` or `round_counts`, only the decisions are drawn whose numbers at risk the curves show.
        """
        view = _PLOTS_OVER_TIME[choose("show", show, _PLOTS_OVER_TIME)]
        if "followers" not in self:
            raise InputError("plot_over_time() is for strategy_risk, whose treatment is decided again at each step.")
        shown = self._shown(labels, Rule.of(suppress, round_counts))
        return _draw_over_time(
            ax, show, _needed(shown._tables.get(view.table), "models with covariates"), self._time_label
        )

    def plot_cross_validation(
        self, ax: Axes | None = None, *, model: str | None = None, labels: LabelsLike = None
    ) -> Axes:
        """The held-out loss against the penalty, for a model named in the table `penalties`."""
        curves = _needed(self._relabelled(labels)._tables.get("cross_validation"), "a cross-validated penalty")
        names = curves["model"].unique().tolist()
        if model is not None and model not in names:
            raise InputError(f"model={model!r} is not known. Choose from {listing(names)}.")
        return charts.cross_validation(ax, curves[curves["model"] == (model or names[0])])

    def _shown(self, labels: LabelsLike, rule: Rule) -> Diagnostics:
        """These diagnostics as they are drawn and reported."""
        return (self._disclosed(Disclosure(rule, self._ledger or Ledger())) if rule.applies else self)._relabelled(
            labels
        )

    def _disclosed(self, disclosure: Disclosure) -> Diagnostics:
        """Without the rows and the subjects' values from which a plot would show a small count."""
        rule, follow_up, tables = disclosure.rule, self._follow_up or FollowUp(), dict(self._tables)

        def pooled(groups: plots.Groups) -> plots.Groups:
            values = {name: rule.pooled(own) for name, own in groups.values.items()}
            return plots.Groups(groups.label, {name: own for name, own in values.items() if len(own)})

        if "followers" in tables:
            tables |= decisions_shown(tables, follow_up, disclosure)
        if "observed" in tables:
            tables["observed"] = coarsened_curves(tables["observed"], self._observed_events, rule)
        if (plain := self._plain_balance) is not None:
            # A difference in shares, with the counts of Table 1, would give an arm's size too.
            hides_an_arm = any(disclosure.hides(follow_up.subjects(arm)) for arm in range(len(follow_up.sizes)))
            plain = plain[(plain["fewest"] >= rule.threshold) & (not hides_an_arm or follow_up.overlap is not None)]
        elif "balance" in tables:  # Stored without its counts.
            plain = tables["balance"][:0].assign(level=None)
        return replace(
            self,
            _tables=tables,
            _overlap=self._overlap and pooled(self._overlap),
            _weights=self._weights and pooled(self._weights),
            _chances=self._chances and {arm: pooled(groups) for arm, groups in self._chances.items()},
            _plain_balance=plain,
        )

    def _relabelled(self, given: LabelsLike) -> Diagnostics:
        """These diagnostics as they are to be read: with the user's labels, and a design's columns in plain words."""
        if (known := self._known) is None:
            return self
        labels = known.checked(given)
        phrases = known.phrases(labels)

        def renamed(groups: plots.Groups) -> plots.Groups:
            values = {phrases.get(name, name): own for name, own in groups.values.items()}
            return plots.Groups(phrases.get(groups.label, groups.label), values)

        if (plain := self._plain_balance) is not None:
            pairs = list(zip(plain["covariate"], plain["level"]))
            plain = known.table(plain, labels).assign(
                level=[None if pd.isna(level) else labels.level(name, level) for name, level in pairs]
            )
        return Diagnostics(
            {name: known.table(table, labels) for name, table in self._tables.items()},
            self._overlap and renamed(self._overlap),
            self._weights and renamed(self._weights),
            self._chances and {arm: renamed(groups) for arm, groups in self._chances.items()},
            _plain_balance=plain,
            _time_label=self._time_label,
        )

    def _figures(self) -> list[Figure]:
        """The plots that these tables allow."""
        figures = [
            Figure(view.caption, partial(self.plot_over_time, show=show))
            for show, view in _PLOTS_OVER_TIME.items()
            if view.table in self
        ]
        if self._chances is not None:
            caption = "Overlap. The groups should cover the same range."
            arms = list(self._chances)[: 1 if plots.is_crowded(len(self._chances)) else None]
            figures += [Figure(caption, partial(self.plot_overlap, arm=label)) for label in arms]
        elif "overlap" in self:
            figures.append(Figure("Overlap. The two groups should cover the same range.", self.plot_overlap))
        if "balance" in self and (self._plain_balance is None or len(self._plain_balance)):
            figures.append(Figure("Balance. After weighting, points should lie left of the line.", self.plot_balance))
        if self._weights is not None:
            figures.append(Figure("Weights: range, quartiles and mean (diamond).", self.plot_weights))
        if "cross_validation" in self:
            for model in self["cross_validation"]["model"].unique():
                draw = partial(self.plot_cross_validation, model=model)
                figures.append(Figure(f"Choice of the penalty: {model}.", draw))
        return figures

    def _reported(self, rule: Rule, without: Iterable[str]) -> list[Table]:
        """A report's tables, with their counts typed. They do not say who the influential subjects are."""
        # A rare level's difference would give away a count that Table 1 hides, and so could any number at risk.
        without = {"cross_validation", *without, *(("balance", "at_risk") if rule.applies else ())}
        tables = {name: table for name, table in self.items() if name not in without}
        for name in {view.table for view in _PLOTS_OVER_TIME.values()} & tables.keys():
            tables[name] = _thinned(tables[name]) if len(tables[name]) else tables[name]
        if self._chances is not None and plots.is_crowded(len(self._chances)):  # As in the figure.
            overlap = tables["overlap"]
            tables["overlap"] = overlap[overlap["arm"] == overlap["arm"].iloc[0]]
        if "influential" in tables:
            sizes = tables["influential"]["shift"].abs()
            shifts = {"largest shift": [sizes.max()], f"mean of the largest {len(sizes)}": [sizes.mean()]}
            tables["influential"] = pd.DataFrame(shifts)
        if "balance" in tables and len(tables["balance"]) > MOST_ROWS:
            tables["balance"] = tables["balance"].sort_values("before", key=abs, ascending=False)
        smallest = Count(tables["weights"]["subjects"].min() if "weights" in tables else 0)
        return [typed_table(table, f"{TITLES[name]}.", smallest) for name, table in tables.items()]


def _needed(part: T | None, what: str) -> T:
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
    shifts = ratio(estimate.influence(columns), estimate.std_error[columns])
    column = np.abs(shifts).argmax(axis=1)
    largest = shifts[np.arange(len(shifts)), column]
    top = np.argsort(-np.abs(largest), kind="stable")[:10]
    table = rows.iloc[columns[column[top]]][present(rows, "cause", "time", "arm", "term")].reset_index(drop=True)
    table.insert(0, "subject", [str(label) if isinstance(label, tuple) else label for label in sample.labels[top]])
    return table.assign(shift=largest[top])


def penalty_tables(models: Iterable[tuple[str, int | None, object]]) -> dict[str, pd.DataFrame]:
    """What the penalised models among `models` selected, and how they were tuned."""
    summary, selected, curves = [], [], []
    for name, fold, model in models:
        if hasattr(model, "selected_") and hasattr(model, "penalty_") and hasattr(model, "cv_"):
            loss = np.nan if model.cv_ is None else model.cv_["loss"].min()
            summary.append((name, fold, model.penalty_, len(model.selected_), loss))
            selected += [(name, column) for column in model.selected_]
            if model.cv_ is not None:
                curves.append(model.cv_.assign(model=name, fold=fold))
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


def e_values(table: pd.DataFrame) -> pd.DataFrame:
    """VanderWeele and Ding's E-value for each risk ratio, and for its limit nearer to 1."""

    def e_value(quotient: np.ndarray) -> np.ndarray:
        above = np.maximum(quotient, 1 / quotient)
        return np.asarray(above + np.sqrt(above * (above - 1)))

    rows = table[table["term"] == "ratio"].reset_index(drop=True)
    nearer = np.clip(1, rows["conf_low"].to_numpy(), rows["conf_high"].to_numpy())
    return rows[present(rows, "method", "cause", "time", "arm")].assign(
        ratio=rows["estimate"], e_value=e_value(rows["estimate"].to_numpy()), e_value_limit=e_value(nearer)
    )
