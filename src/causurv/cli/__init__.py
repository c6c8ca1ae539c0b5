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

app = typer.Typer(
    help="What a treatment does, from observational data that unfold over time.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
for _name, _command in {"demo": demo.demo, **analyses.commands(), **tools.COMMANDS}.items():
    app.command(_name)(_command)


def _show_version(asked: bool) -> None:
    if asked:
        writing.emit(f"causurv {causurv.__version__}")
        raise typer.Exit


@app.callback()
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
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors in ("strict", "surrogateescape"):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="causurv")
        except InputError as error:
            writing.say(f"Error: {error}")
            sys.exit(2)
        except MemoryError:
            writing.say("Error: out of memory. Use fewer horizons, columns or rows.")
            sys.exit(1)
