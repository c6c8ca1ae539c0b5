"""`causurv demo`: hormonal therapy in the Rotterdam breast cancer cohort."""

from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from causurv.cli.writing import STANDARD, check_outputs, emit, say_written
from causurv.errors import InputError
from causurv.remarks import collect
from causurv.runtime.output import write_atomically
from causurv.runtime.process import importing

_INTRODUCTION = (
    "Does hormonal therapy lower the five-year risk of recurrence in node-positive breast cancer? Doctors chose "
    "who got it, so the plain comparison (unadjusted) is confounded. The doubly robust one (aipw) adjusts for age, "
    "menopause, tumour size and grade, nodes and receptors. Death without recurrence is a competing risk.",
    "Data: Royston and Altman (2013), from R's survival package, LGPL (>= 2).",
)
_CAUSE = "recurrence"
_REPORTS = ("report.html", "report.docx")
_LABELS = {
    "hormon": "hormonal therapy",
    "hormon=0": "No therapy",
    "hormon=1": "Hormonal therapy",
    "age": "Age in years",
    "meno": "Postmenopausal",
    "size": "Tumour size in mm",
    "grade": "Grade",
    "nodes": "Positive nodes",
    "pgr": "Progesterone receptors",
    "er": "Oestrogen receptors",
}


def demo(
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FOLDER", help="Where the figure and the reports go.")
    ] = "causurv-demo",
) -> None:
    """Analyse a real cohort, unadjusted beside adjusted, and write its curves and its report."""
    with importing():
        from causurv import datasets, risk
        from causurv.display import terminal
        from causurv.display.plots import image

    folder = Path(output).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {output!r}: {error.strerror}. Name another with --output.") from None
    check_outputs([STANDARD, *(str(folder / name) for name in ("curves.png", *_REPORTS))], [])
    emit(terminal.paragraphs(_INTRODUCTION) + "\n\n")
    with collect():  # The result prints its own warnings.
        fit = risk(
            datasets.rotterdam(),
            time="days",
            event="event",
            censored="censored",
            treatment="hormon",
            covariates="age + meno + size + grade + np.log(nodes) + np.log1p(pgr) + np.log1p(er)",
            horizon=1826,
            time_unit="days",
            method=["unadjusted", "aipw"],
        )
    emit(terminal.view(fit._overview(None, _CAUSE)))
    curves = partial(fit.plot_curve, cause=_CAUSE, labels=_LABELS)
    say_written(write_atomically(folder / "curves.png", image([curves], "png", wide=True)))
    for name in _REPORTS:
        say_written(fit.report(folder / name, cause=_CAUSE, labels=_LABELS))
