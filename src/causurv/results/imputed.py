"""A result pooled over imputations: asking each imputation's result, pooling the answers, and what is said of them.

Put `@pooled(rule)` above a method of a result. A rule takes the pooled result and its parts' answers. Where a
method can reach an `Estimate`, it does better to pass those of `_each` to `rubin` and make its table from that.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Concatenate, ParamSpec, Protocol, TypeVar, cast

import numpy as np
import pandas as pd

from causurv.counts import Sensitive, Words, joined
from causurv.data.shapes.sample import Sample
from causurv.errors import listing
from causurv.inference.estimate import Estimate, effective_clusters, holm
from causurv.inference.pooling import imputations_needed, pooled_chi_squared, rubin
from causurv.input_types import Column
from causurv.remark_codes import TOPICS
from causurv.remarks import Remark, collect, note, warn, warn_again
from causurv.results.census import Group
from causurv.results.table import VALUES, intervals, is_effect

_NUMERIC_KEYS = ("time", "fold", "cause", "arm", "against", "group", "covariate", "term", "p")
ASSUMPTION = (
    "Missing at random: given the observed covariates, the treatment and the outcome, whether a value is missing "
    "says nothing about it. The imputation models must also be right; double robustness does not cover them."
)
REFERENCES = (
    "Rubin DB. Multiple imputation for nonresponse in surveys.",
    "Barnard J, Rubin DB. Small-sample degrees of freedom with multiple imputation.",
)


class Whole(Protocol):
    """What the rules need of a result."""

    @property
    def _parts(self) -> Sequence[Whole]: ...
    @property
    def _sample(self) -> Sample: ...
    @property
    def _level(self) -> float: ...


P = ParamSpec("P")
R = TypeVar("R", bound=Whole)
T = TypeVar("T")


def pooled(
    rule: Callable[[Whole, list[T]], T],
) -> Callable[[Callable[Concatenate[R, P], T]], Callable[Concatenate[R, P], T]]:
    """Make a method of a pooled result ask each part, and give what `rule` makes of their answers."""

    def decorate(method: Callable[Concatenate[R, P], T]) -> Callable[Concatenate[R, P], T]:
        @wraps(method)
        def asking(self: R, /, *args: P.args, **kwargs: P.kwargs) -> T:
            if not self._parts:
                return method(self, *args, **kwargs)
            return rule(self, ask(self._parts, lambda part: method(cast(R, part), *args, **kwargs)))

        return asking

    return decorate


def ask(parts: Iterable[R], question: Callable[[R], T]) -> list[T]:
    """Each part's answer. Their warnings are raised once."""
    answers, said = [], []
    for part in parts:
        with collect() as messages:
            answers.append(question(part))
        said.append(messages)
    for message in said_once(said):
        warn_again(message)
    return answers


def said_once(by_part: Sequence[Sequence[Remark]]) -> list[Remark]:
    """One of each kind of remark, where those of a kind have the same code and are about the same thing."""
    kinds: dict[tuple[str, int], list[Remark]] = {}
    for remarks in by_part:
        seen: Counter[str] = Counter()
        for remark in remarks:
            kind = repr([remark.code, *(remark.fields.get(name) for name in TOPICS)])
            seen[kind] += 1
            kinds.setdefault((kind, seen[kind]), []).append(remark)
    found = []
    for alike in kinds.values():
        first, where = alike[0], f"In {len(alike)} of {len(by_part)} imputations"
        if len(set(alike)) > 1:
            found.append(first._framed("", f" ({where}; the figures are from the first.)"))
        else:
            found.append(first if len(alike) == len(by_part) else first._framed("", f" ({where}.)"))
    return found


def mean_frame(whole: Whole, frames: list[pd.DataFrame]) -> pd.DataFrame:
    """The mean of tables of numbers that have the same rows and columns."""
    return sum(frames[1:], frames[0]) / len(frames)


def mean_counts(whole: Whole, counts: list[np.ndarray]) -> np.ndarray:
    """The mean of arrays of counts, to the nearest whole number."""
    return np.asarray(np.mean(counts, axis=0).round(), dtype=int)


def mean_groups(whole: Whole, groups: list[dict[str, Group]]) -> dict[str, Group]:
    """Groups whose members differ between imputations: their mean counts, and every m-th of all their sorted times."""
    found, count = {}, len(groups)
    for name, first in groups[0].items():
        each = [one[name] for one in groups]
        counts = {what: round(sum(one.counts.get(what, 0) for one in each) / count) for what in first.counts}
        followed = np.sort(np.concatenate([one.followed for one in each]))[count // 2 :: count]
        found[name] = Group(counts, followed, first.members)
    return found


def mean_by_subject(whole: Whole, arrays: list[np.ndarray]) -> np.ndarray:
    """The mean of arrays with a row per subject, each in its own part's working order."""
    ordered = (values[matching(whole._sample, part._sample)] for part, values in zip(whole._parts, arrays))
    return np.asarray(sum(ordered)) / len(arrays)


def matching(wanted: Sample, own: Sample) -> np.ndarray:
    """The rows of `own` in the order of `wanted`. They differ because covariates break ties in time."""
    rows = np.empty(len(own), dtype=int)
    rows[np.argsort(wanted.position)] = np.argsort(own.position)
    return rows


def mean_table(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The mean of each number over the rows with the same keys."""
    if all(table.equals(tables[0]) for table in tables):
        return tables[0]
    stacked, row, first = _stacked(tables)
    numbers = stacked.columns.difference(_keys(stacked))
    first[numbers] = stacked[numbers].groupby(row).mean()
    return first


def rubin_table(
    tables: Sequence[pd.DataFrame], level: float, clusters: float = np.inf, value: str = "estimate"
) -> pd.DataFrame:
    """Rubin's rules for each row with a `std_error`, D2 for one with only `df` and `p_value`, and otherwise means.

    Ratios are pooled as logarithms. A row that some tables lack gets no estimate.
    """
    stacked, row, _ = _stacked(tables)
    table = mean_table(tables).reset_index(drop=True)
    numbers = stacked.reindex(columns=[value, "std_error", "p_value", "df"]).astype(float).to_numpy()
    found = table.reindex(columns=[value, *VALUES[1:]]).to_numpy(dtype=float, copy=True)
    terms = table["term"].tolist() if {"term", "time"} <= set(table) and "covariate" not in table else [""] * len(table)
    for place, rows in stacked.groupby(row).indices.items():
        values, errors, p_values, df = numbers[rows].T
        is_whole = len(rows) == len(tables)
        if is_whole and np.isfinite(errors).all():
            parts = [Estimate(np.array([v]), np.array([[e]]), None, "", clusters) for v, e in zip(values, errors)]
            estimate = rubin(parts, terms[place] == "ratio")
            found[place] = intervals(pd.DataFrame({"term": [terms[place]]}), estimate, level)[VALUES].iloc[0]
        elif is_whole and np.isfinite(p_values * df).all():
            statistic, p_value = pooled_chi_squared(p_values, max(df.mean(), 1))
            found[place, [0, -1]] = statistic if np.isfinite(values).all() else np.nan, p_value
        else:
            found[place] = values.mean() if is_whole else np.nan, *[np.nan] * 4
    return table.assign(**{name: own for name, own in zip([value, *VALUES[1:]], found.T) if name in table})


def estimates(whole: Whole, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """`rubin_table` at the result's level and with its clusters."""
    clusters = effective_clusters(whole._sample.cluster, whole._sample.weights)
    return rubin_table(tables, whole._level, clusters, "estimate" if "estimate" in tables[0] else "statistic")


def ranked_estimates(whole: Whole, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """`estimates`, with `p_holm` and the order by p-value made anew within each cause and arm."""
    table = estimates(whole, [one.assign(note=None) for one in tables])
    stacked, row, _ = _stacked([one.rename(columns={"note": "remark"}) for one in tables], ignore="remark")
    table = table.assign(note=stacked["remark"].groupby(row).first(), df=stacked["df"].groupby(row).max())
    families = table.groupby([key for key in ("cause", "arm") if key in table], sort=False, dropna=False)
    adjusted = [rows.assign(p_holm=holm(rows["p_value"].to_numpy())) for _, rows in families]
    return pd.concat([rows.sort_values("p_value", kind="stable") for rows in adjusted], ignore_index=True)


def coefficients(whole: Whole, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Rubin's rules for models' coefficients.

    A term that a fit left out counts as zero, and has no error. One that separates in any fit has no estimate.
    """
    if not any(map(len, tables)):
        return tables[0]
    stacked, row, _ = _stacked(tables)
    estimates, separates = stacked["estimate"].groupby(row), stacked["estimate"].isna().groupby(row).any()
    table = rubin_table(tables, 0.95).assign(estimate=(estimates.sum() / len(tables)).mask(separates))
    if "model_std_error" in table:
        modelled = [one.assign(std_error=one.get("model_std_error", np.nan)) for one in tables]
        table["model_std_error"] = rubin_table(modelled, 0.95)["std_error"]
    return table


def _keys(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name in _NUMERIC_KEYS or not pd.api.types.is_numeric_dtype(table[name])]


def _stacked(tables: Sequence[pd.DataFrame], ignore: str = "") -> tuple[pd.DataFrame, np.ndarray, pd.DataFrame]:
    """All rows, a number for each that is shared by rows with the same keys, and the first row of each number."""
    stacked = pd.concat(tables, ignore_index=True)
    keys = stacked[[key for key in _keys(stacked) if key != ignore]]
    labels = pd.Series([repr(one) for one in keys.to_numpy(dtype=object).tolist()])
    repeat = labels.groupby([np.repeat(np.arange(len(tables)), [len(one) for one in tables]), labels]).cumcount()
    row = pd.factorize(labels + repeat.astype(str))[0]
    return stacked, row, stacked.iloc[np.unique(row, return_index=True)[1]].reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class Imputations:
    """`source` is "chained" or "given". `information` has each estimate's fraction of missing information."""

    count: int
    source: str
    missing: pd.DataFrame
    information: pd.DataFrame
    # The `Sample.position` of the subjects whose value was imputed, by covariate, where that is known.
    gaps: Mapping[Column, np.ndarray] | None = None

    def tables(self) -> dict[str, pd.DataFrame]:
        """For the diagnostics."""
        return {"missing_information": self.information} | ({"missing": self.missing} if len(self.missing) else {})

    def approach(self) -> Words:
        """For the methods paragraph."""
        made: Words = f"The data were {self.count} completed tables, imputed beforehand."
        if self.source == "chained":
            shares = [str(row.covariate) + Sensitive(f" ({row.share:.1%})", "") for row in self.missing.itertuples()]
            made = (
                "Missing values of " + joined(shares, ", ") + f" were imputed {self.count} times by chained equations, "
            )
            made += "from the other covariates, the treatment and the outcome."
        return made + (
            " Each completed table was analysed in full, and the estimates were pooled by Rubin's rules, "
            "ratios on the log scale, with Barnard and Rubin's degrees of freedom."
        )

    def review(self, method: str) -> None:
        """Say what was imputed and what that cost the method's effects, and warn if more imputations are needed."""
        rows = self.information[self.information["method"] == method]
        effects = is_effect(rows)
        fraction = float((rows[effects] if effects.any() else rows)["fraction"].max())
        of = f" of {listing(self.missing['covariate'])}" if len(self.missing) else ""
        said = f"Pooled over {self.count} imputations{of}."
        if pd.isna(fraction):
            note("pooled_imputations", said, imputations=self.count)
            return
        note(
            "pooled_imputations",
            f"{said} The fraction of missing information is at most {fraction:.2f} for an effect; see diagnostics().",
            imputations=self.count,
            share=fraction,
        )
        if (needed := imputations_needed(fraction)) > self.count:
            remedy = f"Set imputations={needed} or more"
            if self.source != "chained":
                remedy = f"Give {needed} or more completed tables"
            warn(
                "few_imputations",
                f"{self.count} imputations are few for a fraction of missing information of {fraction:.2f}: another "
                f"set would change the standard error by over 5%. {remedy}.",
                imputations=self.count,
                share=fraction,
            )
