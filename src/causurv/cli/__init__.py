"""The command line: flags in, one library call, text out.

Help and usage errors need no numerical library, so a command imports those only when it runs.
"""

import io
import sys
import warnings
from typing import Annotated

import typer

import causurv
from causurv.cli import analyses, demo, tools, writing
from causurv.errors import InputError
from causurv.remarks import FitWarning
from causurv.runtime.process import claim_for_command


def _application(first: str) -> typer.Typer:
    """All the subcommands, or only the one that the `first` argument names, since each takes time to build."""
    app = typer.Typer(
        help="What a treatment does, from observational data that unfold over time.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_options)
    others = {"demo": demo.demo, **tools.COMMANDS}
    names = ["demo", *analyses.NAMES, *tools.COMMANDS]
    for name in [first] if first in names else names:
        app.command(name)(others.get(name) or analyses.subcommand(name))
    return app


def _show_version(asked: bool) -> None:
    if asked:
        writing.emit(f"causurv {causurv.__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


def _show_warning(message: object, *_: object, **__: object) -> None:
    from causurv.display.terminal import warning_paragraphs

    writing.say(warning_paragraphs([message._remark if isinstance(message, FitWarning) else str(message)]))


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input exits with 2 and a message, never a traceback."""
    first = next(iter(sys.argv[1:] if arguments is None else arguments), "")
    # A study's checkpoint knows its learners by scikit-learn's repr, so a study takes no shortcuts.
    if arguments is None and first != "study":
        claim_for_command()
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = _show_warning
        try:
            _application(first)(arguments, prog_name="causurv")
        except InputError as error:
            writing.say(f"Error: {error}")
            sys.exit(2)
        except MemoryError:
            writing.say("Error: out of memory. Use fewer horizons, columns or rows.")
            sys.exit(1)
