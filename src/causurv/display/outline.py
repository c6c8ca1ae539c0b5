"""A report as a sequence of headings, paragraphs, tables and figures, from which each format is written."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count, groupby

import numpy as np

from causurv.counts import Words
from causurv.display import text
from causurv.display.content import Figure, Report
from causurv.display.tables import Table

# Lengths on a printed page, in points: its width, a letter of a table, and a cell's margins.
PAGE_WIDTH = 482.0
_LETTER, _MARGINS = 4.5, 9.0


@dataclass(frozen=True)
class Heading:
    text: str
    level: int = 2


@dataclass(frozen=True)
class Paragraph:
    """`style` is "plain", "finding", "warning", "quiet" or "code". `lead` opens it in bold."""

    text: Words
    style: str = "plain"
    lead: str = ""


@dataclass(frozen=True)
class Bullets:
    items: Sequence[str]
    style: str = "plain"


@dataclass(frozen=True)
class Gallery:
    """Figures that are each as `wide` as the page, or half of it."""

    figures: Sequence[Figure]
    wide: bool = False


Block = Heading | Paragraph | Bullets | Table | Gallery


def outline(report: Report) -> list[Block]:
    """The blocks in a paper's order. Tables and figures are numbered from 1, and in the appendix from A1."""
    return [*_main_text(report, _Numbering("")), *_appendix(report, _Numbering("A"))]


def column_widths(table: Table) -> tuple[np.ndarray, np.ndarray]:
    """In points: each column's least width, at which no figure is broken, and the width at which little wraps."""
    least, ample = [], []
    for place, (name, is_left) in enumerate(zip(table.header, table.is_left)):
        cells = table.column(place)
        longest = max(map(text.width, cells), default=0)
        word = max((text.width(word) for cell in (name, *cells) for word in cell.split()), default=1)
        heading = max(min(word, 20) + 1, min(len(name) / 4, 16), 5)  # A heading is bold, and may take four lines.
        # An interval has many narrow characters.
        least.append(max(heading, min(longest, 20 if table.keys == 1 else 14) if is_left else 0.9 * longest))
        ample.append(max(least[-1], min(longest + 2 * is_left, 70), min(len(name), 24)))
    return np.array(least) * _LETTER + _MARGINS, np.array(ample) * _LETTER + _MARGINS


class _Numbering:
    def __init__(self, prefix: str) -> None:
        self._prefix, self._tables, self._figures = prefix, count(1), count(1)

    def tables(self, tables: Iterable[Table]) -> Iterator[Table]:
        """Each table with its number, in parts if it is wider than the page."""
        for table in map(Table.filled, tables):
            if table.rows:
                name = f"Table {self._prefix}{next(self._tables)}"
                first, *others = table.split(column_widths(table)[0].tolist(), PAGE_WIDTH)
                yield replace(first, caption=f"{name}. {table.caption}")
                yield from (replace(part, caption=f"{name}, continued.") for part in others)

    def galleries(self, figures: Iterable[Figure]) -> Iterator[Gallery]:
        named = (replace(one, caption=f"Figure {self._prefix}{next(self._figures)}. {one.caption}") for one in figures)
        return (Gallery(list(own), wide) for wide, own in groupby(named, lambda one: one.wide))


def _main_text(report: Report, numbering: _Numbering) -> Iterator[Block]:
    overview = report.overview
    yield Heading(overview.title, 1)
    yield Paragraph(overview.subtitle, "quiet")
    yield Paragraph(overview.finding, "finding")
    yield from (Paragraph(said, "warning", "Warning") for said in overview.warnings)
    yield Heading("Methods")
    yield Paragraph(report.approach)
    if report.protocol is not None:
        yield report.protocol
    yield Heading("Results")
    yield Paragraph(report.inclusion)
    yield from numbering.tables([*report.subjects, overview.estimates])
    yield from numbering.galleries(report.figures)
    yield from numbering.tables(report.extras)
    yield Heading("References")
    yield Bullets(report.references, "quiet")


def _appendix(report: Report, numbering: _Numbering) -> Iterator[Block]:
    yield Heading("Appendix")
    yield Heading("Assumptions", 3)
    yield Paragraph(
        "The estimates are effects of the treatment only if all of these hold. The data cannot confirm the first."
    )
    yield Bullets(report.assumptions)
    if report.overview.notes:
        yield Heading("Notes on the fit", 3)
        yield Bullets(report.overview.notes)
    yield Heading("Further results", 3)
    yield from numbering.galleries(report.further_figures)
    yield from numbering.tables(report.further_tables)
    yield Heading("Diagnostics", 3)
    yield from (Paragraph(said, "warning", "Advice") for said in report.advice)
    yield from numbering.galleries(report.checks)
    yield from numbering.tables(report.diagnostics)
    yield Heading("To repeat this analysis", 3)
    yield Paragraph(f"import causurv as cs\n\n{report.call}", "code")
    software = ", ".join(f"{name} {version}" for name, version in report.versions.items())
    yield Paragraph(f"Seed {report.seed}. {software}.", "quiet")
