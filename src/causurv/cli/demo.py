"""`causurv demo`: hormonal therapy in the Rotterdam breast cancer cohort."""

from functools import partial
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import causurv as cs
from causurv.cli.options import say_written
from causurv.errors import InputError, collect
from causurv.results import text
from causurv.results.plots import image
from causurv.runtime.output import write_atomically

_INTRODUCTION = (
    "Does hormonal therapy lower the five-year risk of recurrence in node-positive breast cancer? Doctors chose "
    "who got it, so the plain comparison (unadjusted) is confounded. The doubly robust one (aipw) adjusts for age, "
    "menopause, tumour size and grade, nodes and receptors. Death without recurrence is a competing risk.",
    "Data: Royston and Altman (2013), from R's survival package, LGPL (>= 2).",
)


def demo(
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FOLDER", help="Where the plot and the report go.")
    ] = "causurv-demo",
) -> None:
    """Analyse a real cohort, unadjusted beside adjusted, and write a plot and a report."""
    folder = Path(output)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {output!r}: {error.strerror}. Name another with --output.") from None
    print(text.paragraphs(_INTRODUCTION), end="\n\n", flush=True)
    risk = partial(
        cs.risk,
        cs.datasets.rotterdam(),
        time="days",
        event="event",
        censored="censored",
        treatment="hormon",
        covariates="age + meno + size + grade + np.log(nodes) + np.log1p(pgr) + np.log1p(er)",
        method=["unadjusted", "aipw"],
    )
    with collect():  # The result prints its own warnings.
        print(risk(horizon=1826), flush=True)
        curves, yearly = (risk(horizon=np.linspace(0, 1826, 61).round()), risk(horizon=[365, 730, 1096, 1461, 1826]))
    panels = [partial(curves.plot, cause="recurrence", term=term) for term in ("arms", "difference")]
    say_written(write_atomically(folder / "curves.png", image(panels, "png")))
    say_written(yearly.report(folder / "report.html"))
