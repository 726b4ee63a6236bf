"""The command line."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import typer

import qcm
from qcm.alerts import warn
from qcm.engine.summary import summary
from qcm.modelfile.problem import STARTERS, read_problem, starter

app = typer.Typer(
    help="Time-dependent quantum dynamics, from model files.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)

ModelFile = Annotated[Path, typer.Argument(help="A model file, in TOML or JSON.")]
Archive = Annotated[Path, typer.Argument(help="An archive.")]
Output = Annotated[
    Path | None, typer.Option("--output", "-o", help="By default a new file in runs/.")
]
_WORKBOOKS = (".xls", ".xlsx", ".ods")
_TABLES = (".csv", ".tsv", ".txt", ".dat", *_WORKBOOKS)
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]


@contextmanager
def _reporting(
    source: Path | None = None, archive: Path | None = None, again: str = ""
) -> Iterator[None]:
    """Errors and warnings become a line each, which names the file. `again` follows Ctrl-C."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(
            f"qcm: warning: {message}", file=sys.stderr
        )
        try:
            yield
            return
        except KeyboardInterrupt:
            message, status = "interrupted", 130
        except OSError as error:
            message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
            status = 1
        except (ValueError, ImportError, MemoryError) as error:
            named = source is None or str(error).startswith(str(source))
            message, status = ("" if named else f"{source}: ") + (str(error) or "out of memory"), 1
    message = message.replace("pass overwrite=True", "pass --overwrite")
    message = message.replace("call qcm.sweep again with", "run its model file again with -o and")
    print("qcm:", " ".join(message.split()), file=sys.stderr)
    if status == 130 and archive and archive.exists():
        print(f"to go on: {again}", file=sys.stderr)
    raise typer.Exit(status)


def _destination(output: Path | None, source: Path, suffix: str, overwrite: bool) -> Path:
    if output is not None:
        if os.path.realpath(output) == os.path.realpath(source):
            raise ValueError(f"{source}: --output names the input itself")
        return output
    names = (Path("runs", f"{source.stem}{f'-{k}' * (k > 1)}{suffix}") for k in count(1))
    return next(path for path in names if overwrite or not path.exists())


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"qcm {qcm.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _conclude(result: Any) -> None:
    print(summary(result))
    if isinstance(result, qcm.OptimizeResult | qcm.TrajectoryResult) and not result.complete:
        raise KeyboardInterrupt


@app.command()
def new(kind: Annotated[str, typer.Argument(help=", ".join(STARTERS))]) -> None:
    """Print a commented model file to start from."""
    with _reporting():
        typer.echo(starter(kind).encode(), nl=False)  # UTF-8, whatever the terminal's encoding


@app.command()
def run(model: ModelFile, output: Output = None, overwrite: Overwrite = False) -> None:
    """Run a model file, with any study that it asks for, and archive the work as it goes."""
    with _reporting(model):
        *problem, options = read_problem(model)
        path = _destination(output, model, ".h5", overwrite)
        if path.suffix.lower() in _TABLES:
            warn(
                f"{path} will be an HDF5 archive, whatever its name; for a table, use "
                f"qcm export {path} -o TABLE.csv afterwards",
                UserWarning,
            )
    studies = {"over": "sweep", "objective": "optimize", "count": "trajectories"}
    job = getattr(qcm, next((studies[key] for key in studies if key in options), "propagate"))
    again = f"qcm run {model} -o {path}" if "over" in options else f"qcm resume {path}"
    with _reporting(model, path, again):
        _conclude(job(*problem, **options, archive=path, overwrite=overwrite))
        print(f"wrote {path}")


@app.command()
def show(archive: Archive) -> None:
    """Summarise an archive, finished or not."""
    with _reporting(archive):
        print(summary(qcm.load(archive)))


@app.command()
def export(archive: Archive, output: Output = None, overwrite: Overwrite = False) -> None:
    """Write a CSV table: a run's observables, a sweep's final values, or an optimised pulse."""
    from qcm.cli.export import write_table

    with _reporting(archive):
        result, path = qcm.load(archive), _destination(output, archive, ".csv", overwrite)
        if path.suffix.lower() in (*_WORKBOOKS, ".h5", ".hdf5", ".npy", ".npz") or str(path) == "-":
            raise ValueError(f"{path}: the table is a text file; name it .csv or .tsv")
        write_table(result, path, overwrite)
        if not result.complete:
            warn(f"{archive} is unfinished; the table has what is there so far", UserWarning)
        print(f"wrote {path}")


@app.command()
def plot(
    archive: Archive,
    what: Annotated[
        str | None,
        typer.Option(
            help="observables, populations, density, drift, an observable, jumps, pulses or "
            "convergence."
        ),
    ] = None,
    output: Output = None,
    overwrite: Overwrite = False,
    time: Annotated[float | None, typer.Option(help="Draw the density at this time.")] = None,
    log: Annotated[bool, typer.Option("--log", help="A logarithmic scale of density.")] = False,
) -> None:
    """Draw an archive to an image file."""
    with _reporting(archive):
        result, path = qcm.load(archive), _destination(output, archive, ".png", overwrite)
        if path.exists() and not overwrite:
            raise FileExistsError(f"{path} exists; pass --overwrite to replace it")
        is_level = what and what.isdecimal() and what not in getattr(result, "expect", [what])
        view = {"time": time, "log": log} if log or time is not None else {}
        if view and not isinstance(result, qcm.Result):
            kinds = {qcm.SweepResult: "a sweep", qcm.OptimizeResult: "an optimisation"}
            kind = kinds.get(type(result), "a set of trajectories")
            raise ValueError(f"--time and --log apply to the density of a run, and this is {kind}")
        figure = result.plot(int(what or 0) if is_level else what, **view).figure
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=150, format=path.suffix[1:] or "png")
        print(f"wrote {path}")


@app.command()
def compare(model: ModelFile) -> None:
    """Run a model file through qcm and QuTiP, and compare the two."""
    with _reporting(model):
        *problem, options = read_problem(model)
        if isinstance(problem[2], str):
            raise ValueError('compare takes one run in time, and not times = "steady"')
        if options.keys() & {"over", "objective", "count"}:
            raise ValueError(
                "compare takes one run; leave out [sweep] or [optimize] or [trajectories]"
            )
        with warnings.catch_warnings(action="ignore"):  # QuTiP remarks on missing extras.
            from qcm.qutip import compare
        print(compare(*problem, **options))


@app.command()
def resume(archive: Archive) -> None:
    """Finish a run, an optimisation or trajectories that were stopped."""
    with _reporting(archive, archive, f"qcm resume {archive}"):
        _conclude(qcm.resume(archive))


@app.command("compile")
def compile_kernels() -> None:
    """Compile the kernels of ordinary calls now, on all cores, so that no first call waits."""
    from qcm.precompile.build import compile_ahead

    with _reporting():
        count = len(compile_ahead(progress=True))
        print(f"compiled {count} kernel{'s' * (count != 1)}" if count else "nothing to compile")


def main() -> None:
    app()
