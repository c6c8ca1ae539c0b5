"""The names that a fit shows, and a user's labels checked against them and applied."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Concatenate, ParamSpec, Protocol, TypeVar, cast

import pandas as pd

from causurv.data import limits
from causurv.data.columns.coding import Arms
from causurv.display.labels import Labels, LabelsLike, in_use, spelling, using
from causurv.errors import InputError, listing
from causurv.input_types import Column, Label
from causurv.remarks import warn
from causurv.results.balance import distinct

_LEVEL = re.compile(r"(.+?)\[(?:T\.)?(.*)\]", re.DOTALL)
_NAME = re.compile(r"`[^`]+`|(?<![\w.'\"])[^\W\d][\w.]*(?![\w.(=])")


@dataclass(frozen=True)
class Names:
    """A fit's columns, each with its levels if it has few, its causes and the column of those, and its arms."""

    columns: Mapping[Column, tuple[Label, ...]]
    causes: tuple[Label, ...] = ()
    event: Column = None
    arms: Arms | None = None

    @cached_property
    def _spelt(self) -> set[str]:
        return {str(column) for column in self.columns}

    @property
    def _cause_columns(self) -> set[str]:
        """The causes, if `event` lists a column for each. Those names mean them, though a level be spelt alike."""
        is_list = str(self.event).startswith(("[", "("))
        return {spelling(cause) for cause in self.causes if is_list and repr(cause) in str(self.event)}

    def checked(self, given: LabelsLike) -> Labels:
        """The labels with each key tied to one thing. Unknown keys get a warning, and ambiguous ones are refused."""
        labels = Labels.of(given)
        if labels.causes is not None or not (labels.names or labels.levels):
            return labels
        columns = {spelling(name) for name in self.columns}
        levels = {(spelling(name), spelling(level)) for name, own in self.columns.items() for level in own}
        causes = {(name, spelling(cause)) for name in ("cause", spelling(self.event)) for cause in self.causes}
        pairs = dict(labels.levels)
        unknown = [f"{column}={level}" for column, level in pairs if (column, level) not in levels | causes]
        for key, text in labels.names.items():
            meant = [pair for pair in levels | causes if key in (f"{pair[0]}={pair[1]}", f"{pair[0]} = {pair[1]}")]
            if key in columns:
                meant = [pair for pair in causes if pair[1] == key]
            elif key in self._cause_columns:
                meant = [("cause", key)]
            elif not (meant := meant or self._bare(key, levels, causes)):
                unknown.append(key)
            pairs = dict.fromkeys(meant, text) | pairs
        if unknown:
            warn(
                "labels_unknown",
                f"Ignored the labels of {listing(unknown)}, which this fit does not have. A key is a column "
                f"({listing(self.columns, 12)}), a cause, or a level written as 'column=level'.",
                values=unknown,
            )
        found = Labels(
            {key: text for key, text in labels.names.items() if key in columns},
            {pair: text for pair, text in pairs.items() if pair in levels},
            {pair[1]: text for pair, text in pairs.items() if pair in causes},
        )
        self._refuse_alike(found)
        return found

    def term(self, name: object, labels: Labels) -> str:
        """A column of a design in plain words: "size[T.<=20]" becomes "size: <=20"."""
        known = self._spelt
        if str(name) in known:
            return labels.column(name)
        for level in self.arms.labels if self.arms else ():  # A model of several arms has each term for each.
            if self.arms and str(name).startswith(f"{level}: "):
                own = self.term(str(name).removeprefix(f"{level}: "), labels)
                return f"{labels.level(self.arms.column, level)}: {own}"

        def renamed(found: re.Match[str]) -> str:
            return labels.column(column) if (column := found[0].strip("`")) in known else found[0]

        parts = []
        for factor in re.split(r":(?![^\[(]*[\])])", str(name)):
            level = _LEVEL.fullmatch(factor)
            base = level[1] if level else factor
            column = re.sub(r"^C\(([^,()]+).*\)$", r"\1", base).strip("`")
            if column in known:
                parts.append(labels.column(column) + (f": {labels.level(column, level[2])}" if level else ""))
            else:
                parts.append(re.sub(r"\bnp\.", "", _NAME.sub(renamed, base)) + factor[len(base) :])
        return " \u00d7 ".join(parts)

    def table(self, table: pd.DataFrame, labels: Labels) -> pd.DataFrame:
        """A table with its causes, arms and covariates renamed."""
        table = table.copy()

        def rename(column: str, name: Callable[[Label], object]) -> None:
            if column in table:
                table[column] = [value if pd.isna(value) else name(value) for value in table[column]]

        if labels.causes:
            rename("cause", labels.cause)
            levels = {spelling(level) for level in self.arms.labels} if self.arms else set()
            parts = {cause: text for cause, text in labels.causes.items() if cause not in levels}
            rename("model", lambda name: ", ".join(parts.get(part, part) for part in str(name).split(", ")))
        rename("covariate", lambda name: self.term(name, labels))
        if "model" in table or "covariate" in table:
            rename("term", lambda name: self.term(name, labels))
        if (arms := self.arms) is not None and (labels.names or labels.levels):
            phrases = self.phrases(labels)
            for column in ("arm", "against"):
                rename(column, lambda level: labels.level(arms.column, level))
            rename("group", lambda group: phrases.get(str(group), group))
            if arms.count == 2 and labels.levels:
                phrases |= {
                    role: labels.arm(arms.column, one) for role, one in zip(("control", "treated"), arms.labels)
                }
            table = table.rename(columns=phrases)
        return table

    def phrases(self, labels: Labels) -> dict[str, str]:
        """What diagnostics call groups and axes, and what these labels make of each."""
        if (arms := self.arms) is None:
            return {}

        def said(names: Labels) -> list[str]:
            own = [(names.arm(arms.column, level), names.level(arms.column, level)) for level in arms.labels]
            forms = ("{0}", "Chance of {0}", "Chance of {0} rather than {3}", "{2} (for {1})")
            return [form.format(*one, *own[0]) for form in forms for one in own]

        return dict(zip(said(Labels()), said(labels)))

    def _bare(self, key: str, levels: set[tuple[str, str]], causes: set[tuple[str, str]]) -> list[tuple[str, str]]:
        """What a key without a column means. Covariates may share a level, but an arm or a cause may not."""
        meant = sorted(pair for pair in levels if pair[1] == key)
        if is_cause := ("cause", key) in causes:
            meant.append(("cause", key))
        is_arm = self.arms is not None and (spelling(self.arms.column), key) in meant
        if len(meant) > 1 and (is_cause or is_arm):
            options = listing(f"{column}={level}" for column, level in meant)
            raise InputError(f"The key {key!r} of labels could mean several things. Write one of {options}.")
        return meant

    def _refuse_alike(self, labels: Labels) -> None:
        arms = [labels.arm(self.arms.column, level) for level in self.arms.labels] if self.arms else []
        for kind, names in (("arms", arms), ("causes", [labels.cause(cause) for cause in self.causes])):
            if (labels.levels or labels.causes) and len(set(names)) < len(names):
                raise InputError(f"labels gives two {kind} the same name: {listing(names)}. Give each its own.")


def levels_of(frame: pd.DataFrame) -> dict[Column, tuple[Label, ...]]:
    """Each column's values, unless it has more than a category may."""
    found = {name: distinct(frame[name]) for name in frame.columns}
    return {name: tuple(own) if len(own) <= limits.CATEGORY_LEVELS else () for name, own in found.items()}


class Named(Protocol):
    """What `labelled` needs of a result."""

    @property
    def _names(self) -> Names: ...


P = ParamSpec("P")
R = TypeVar("R", bound=Named)
T = TypeVar("T")


def labelled(method: Callable[Concatenate[R, P], T]) -> Callable[Concatenate[R, P], T]:
    """Check a method's keyword `labels`, and make all that it says and draws use them."""

    @wraps(method)
    def showing(self: R, /, *args: P.args, **kwargs: P.kwargs) -> T:
        given = cast(LabelsLike, kwargs.get("labels"))
        kwargs["labels"] = labels = in_use() if given is None else self._names.checked(given)
        with using(labels):
            return method(self, *args, **kwargs)

    return showing
