"""HTML: a self-contained page, and a short view for notebooks. Jinja is imported only when one is made."""

from __future__ import annotations

import base64
from functools import cache
from typing import TYPE_CHECKING

from causurv.display.content import Figure, Overview, Report
from causurv.display.outline import outline
from causurv.display.plots import image

if TYPE_CHECKING:
    from jinja2 import Environment


def page(report: Report) -> str:
    """The report as one page, with its plots inside it."""
    blocks = [(type(block).__name__, block) for block in outline(report)]
    template = _templates().get_template("report.html")
    return template.render(title=report.overview.title, version=report.versions["causurv"], blocks=blocks, drawn=_drawn)


def notebook_view(overview: Overview) -> str:
    """The finding, the table and the remarks."""
    return _templates().get_template("notebook.html").render(vars(overview))


@cache
def _templates() -> Environment:
    import jinja2

    loader = jinja2.PackageLoader("causurv.display")
    return jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, undefined=jinja2.StrictUndefined)


def _drawn(figure: Figure) -> str:
    """A plot as an image, in which no label can be taken for markup."""
    return "data:image/svg+xml;base64," + base64.b64encode(image([figure.draw], "svg", wide=figure.wide)).decode()
