"""The subcommands `codes`, `simulate` and `study`."""

import inspect
from collections.abc import Callable
from typing import Annotated

import typer

import causurv as cs
from causurv.cli import options, writing
from causurv.cli.analyses import keyword_flag
from causurv.cli.options import FormatFlag, OutputFlag, SchedulerFlag
from causurv.cli.writing import STANDARD, Format
from causurv.errors import InputError
from causurv.remarks import warn
from causurv.runtime.output import named_format
from causurv.runtime.process import importing

DesignArgument = Annotated[str | None, typer.Argument(metavar="DESIGN", help="Leave it out to list the designs.")]
SizeFlag = Annotated[int | None, typer.Option("--n", help="The number of subjects. Default: the design's own.")]
SeedFlag = Annotated[int, typer.Option("--seed", "--random-state", help="The seed.")]


def codes(
    *,
    file: Annotated[str, typer.Argument(metavar="FILE", help="A table with a row per subject and code.")],
    id: Annotated[str, typer.Option(help="Column that identifies subjects.")],
    code: Annotated[str, typer.Option(help="Column with the codes.")],
    output: Annotated[str, typer.Option("--output", "-o", metavar="FILE.npz", help="The file for --features.")],
    subjects: Annotated[
        str | None, typer.Option(metavar="FILE", help="The cohort, so that subjects with no codes get a row.")
    ] = None,
    min_subjects: Annotated[int, typer.Option(help="Drop codes held by fewer subjects.")] = 10,
    **flags: object,
) -> None:
    """Turn a long table of (subject, code) into a sparse matrix for --features."""
    with importing():
        from causurv import code_matrix, read
        from causurv.data.table import Table, fold

    writing.check_outputs([output], [file, subjects])
    _check_features_name(output)
    reading, everyone = options.reading(flags), None
    if subjects is not None:
        cohort = Table.of(read(subjects, text=[name for name in reading["text"] if fold(name) == fold(id)]))
        everyone = cohort.frame[cohort.resolve(id, "id, in --subjects")]
    reading["text"] = [*reading["text"], code]
    table = read(file, **reading)
    features = code_matrix(table, id=id, code=code, subjects=everyone, min_subjects=min_subjects)
    features.save(output)
    writing.say_written(f"{output}: {features.matrix.shape[0]:,} subjects by {features.matrix.shape[1]:,} codes")


vars(codes)["__signature__"] = inspect.Signature(
    [
        *list(inspect.signature(codes).parameters.values())[:-1],
        *(keyword_flag(*pair) for pair in options.READING.items()),
    ]
)


def simulate(
    design: DesignArgument = None,
    n: SizeFlag = None,
    seed: SeedFlag = 0,
    output: OutputFlag = STANDARD,
    features: Annotated[
        str | None, typer.Option(metavar="FILE.npz", help="Where the claims design's codes go.")
    ] = None,
) -> None:
    """Write a data set from one of the papers' designs: as CSV, unless the name of --output says otherwise."""
    with importing():
        from causurv import simulation
        from causurv.display import text

    if design is None:
        _list_designs()
        return
    writing.check_outputs([output, features], [])
    form = writing.chosen_format(None, output, Format.csv)
    if features is not None:
        _check_features_name(features)
    data = simulation.simulate(design, n, seed=seed)
    if isinstance(data, tuple) != (features is not None):
        raise InputError("The claims design, and no other, needs --features FILE.npz for its matrix of codes.")
    if features is not None:
        data, matrix = data
        matrix.save(features)
        writing.say_written(features)
    content = text.as_json(text.records(data)) if form is Format.json else writing.spreadsheet({"data": data}, form)
    writing.emit(content, output)


def study(
    design: DesignArgument = None,
    replications: Annotated[int, typer.Option(help="How many data sets.")] = 500,
    n: SizeFlag = None,
    analyses: Annotated[str | None, typer.Option(help="Which analyses to run, separated by commas.")] = None,
    seed: SeedFlag = 0,
    checkpoint: Annotated[
        str | None, typer.Option(metavar="FILE", help="Save replications here, and resume from it.")
    ] = None,
    format: FormatFlag = None,
    output: OutputFlag = STANDARD,
    n_jobs: Annotated[int, typer.Option(help="Worker processes; -1 is all cores.")] = -1,
    scheduler: SchedulerFlag = None,
    progress: Annotated[bool | None, typer.Option(help="Default: at a terminal.")] = None,
) -> None:
    """Run replications of a design: bias, SD, mean SE and coverage, beside the paper's figures."""
    from causurv.display import text
    from causurv.runtime.tasks import on_cluster

    if design is None:
        _list_designs()
        return
    writing.check_outputs([output], [checkpoint])
    form = writing.chosen_format(format, output)
    settings: options.Flags = {
        "replications": replications,
        "n": n,
        "seed": seed,
        "n_jobs": n_jobs,
        "progress": progress,
    }
    with on_cluster(scheduler):
        found = cs.simulation.study(design, analyses=options.items(analyses), checkpoint=checkpoint, **settings)
    if form is Format.json:
        tables = {"summary": text.records(found.to_frame()), "failures": text.records(found.failures)}
        writing.emit(
            text.as_json({"format_version": 1, "design": design, "n": found.n, "seed": seed, **tables}), output
        )
    elif form is Format.table:
        writing.emit(str(found), output)
    else:
        failures = {"failures": found.failures} if form is Format.xlsx else {}
        writing.emit(writing.spreadsheet({"summary": found.to_frame(), **failures}, form), output)
    if form is not Format.table and len(found.failures):
        warn(
            "failed_analyses",
            f"{len(found.failures)} analyses failed, first with: {found.failures['error'].iloc[0]}",
            analyses=len(found.failures),
        )


def _check_features_name(name: str) -> None:
    if name == STANDARD:
        raise InputError("Features are stored as an archive, not as text. Give a name that ends in .npz.")
    named_format(name, ["npz"])


def _list_designs() -> None:
    for name, design in cs.simulation.designs().items():
        writing.emit(f"{name:<22}{design.description}\n{'':<22}n = {design.n}; analyses: {', '.join(design.analyses)}")


COMMANDS: dict[str, Callable[..., None]] = {"codes": codes, "simulate": simulate, "study": study}
