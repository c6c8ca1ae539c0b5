"""A report as a sequence of headings, paragraphs, tables and figures, from which each format is written."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

import pandas as pd

from causurv.display import text
from causurv.display.content import Figure, Report

MOST_ROWS = 60


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 2


@dataclass(frozen=True)
class Paragraph:
    """`style` is "plain", "finding", "warning", "quiet" or "code". `lead` opens it in bold."""

    text: str
    style: str = "plain"
    lead: str = ""


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]
    style: str = "plain"


@dataclass(frozen=True)
class Cells:
    """A table as text. `omitted` counts the rows left off its end."""

    caption: str
    header: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    omitted: int
    notes: str = ""

    @classmethod
    def of(cls, table: pd.DataFrame, most: int, caption: str = "", *, worded: bool = False) -> "Cells":
        """The first `most` rows. A `worded` table has its headings as they are to be read."""
        names, notes = list(table.columns), " ".join(table.attrs.get("notes", ()))
        numbered = [name if names.count(name) == 1 else f"{name} ({place + 1})" for place, name in enumerate(names)]
        table = table.set_axis(numbered, axis="columns")
        head = table.head(most)
        shown = text.readable(head.map(_rounded) if worded else head)
        header = [str(name) if worded else str(name).replace("_", " ") for name in shown.columns]
        numeric = [_holds_figures(table[name]) for name in shown.columns]
        return cls(caption, header, numeric, shown.to_numpy().tolist(), len(table) - len(shown), notes)


@dataclass(frozen=True)
class Gallery:
    """Figures that are each as `wide` as the page, or half of it."""

    figures: Sequence[Figure]
    wide: bool = False


Block = Heading | Paragraph | Bullets | Cells | Gallery


def outline(report: Report) -> list[Block]:
    """The blocks in a paper's order. The characteristics are Table 1, and the tables after them are numbered on."""
    tables, figures = count(1), count(1)

    def table(caption: str, rows: pd.DataFrame, most: int = 400, worded: bool = True) -> Cells:
        return Cells.of(rows, most, f"Table {next(tables)}. {caption}", worded=worded)

    def gallery(own: Sequence[Figure], wide: bool = False) -> Gallery:
        return Gallery([replace(one, caption=f"Figure {next(figures)}. {one.caption}") for one in own], wide)

    overview = report.overview
    blocks: list[Block] = [
        Heading(overview.title, 1),
        Paragraph(overview.subtitle, "quiet"),
        Paragraph(overview.finding, "finding"),
        *(Paragraph(said, "warning", "Warning") for said in overview.warnings),
    ]
    for title, rows in report.preface.items():
        blocks += [Heading(title), Cells.of(rows, 400, worded=True)]
    blocks += [Heading("Subjects"), Paragraph(report.inclusion)]
    if report.participants is not None:
        blocks.append(Cells.of(report.participants, 400, worded=True))
    if report.baseline is not None:
        before, *after = _halves(report.baseline)
        blocks += [Heading("Characteristics"), table(_BASELINE, before)]
        blocks += [Cells.of(rows, 400, "Table 1, continued. After weighting.", worded=True) for rows in after]
    if report.curves:
        blocks += [Heading("Curves"), gallery(report.curves, wide=True)]
    blocks.append(Heading("Estimates"))
    if report.summary is not None:
        blocks.append(table("The estimates, with their confidence intervals.", report.summary))
    blocks += [gallery(report.figures), *(Paragraph(said, "quiet", "Note") for said in overview.notes)]
    blocks += [table(f"{title.capitalize()}.", rows, 400, False) for title, rows in report.extras.items()]
    blocks += [Heading("Diagnostics"), *(Paragraph(said, "warning", "Advice") for said in report.advice)]
    blocks.append(gallery(report.checks))
    blocks += [table(f"{title}.", rows, MOST_ROWS, False) for title, rows in report.diagnostics.items()]
    blocks += _methods(report)
    blocks += [Heading("Appendix"), table("Every estimate, by method.", overview.estimates, 400, False)]
    if report.coefficients is not None:
        blocks.append(table("Nuisance models.", report.coefficients, 100, False))
    return blocks


_BASELINE = "The covariates by arm, with standardised differences."


def _halves(baseline: pd.DataFrame) -> list[pd.DataFrame]:
    """Table 1 whole, or if three or more arms make it wide, before weighting and after."""
    weighted = [place for place, name in enumerate(baseline.columns) if ", weighted" in name]
    if baseline.shape[1] <= 7 or not weighted:
        return [baseline]
    before, after = baseline.iloc[:, : weighted[0]].copy(), baseline.iloc[:, [0, *weighted]]
    before.attrs = {}
    return [before, after]


def _methods(report: Report) -> Iterator[Block]:
    software = ", ".join(f"{name} {version}" for name, version in report.versions.items())
    hidden = f" Counts from 1 to {report.suppress - 1} are shown as <{report.suppress}." if report.suppress else ""
    yield Heading("Methods")
    yield Paragraph(
        f"{report.approach} The analysis had {report.overview.subtitle}.{hidden} "
        f"It used causurv {report.versions['causurv']}."
    )
    yield Bullets(report.references, "quiet")
    yield Heading("Assumptions", 3)
    yield Paragraph(
        "The estimates are effects of the treatment only if all of these hold. The data cannot confirm the first."
    )
    yield Bullets(report.assumptions)
    yield Heading("To repeat this analysis", 3)
    yield Paragraph(f"import causurv as cs\n\n{report.call}", "code")
    yield Paragraph(f"Seed {report.seed}. {software}.", "quiet")


def _rounded(cell: object) -> object:
    return text.fixed(cell, 3) if isinstance(cell, float) and not pd.isna(cell) else cell


def _holds_figures(column: pd.Series) -> bool:
    """Whether a column is numbers, or text such as "<5" and "12.1 (9.0 to 15.2)"."""
    if pd.api.types.is_numeric_dtype(column):
        return True
    cells = column.dropna().astype(str)
    return bool(cells[cells != ""].str.fullmatch(r"(?:[-\d<>.,%()/+e ]|\u2212|to|hidden)+").all())
