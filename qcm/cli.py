"""The command line."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import qcm
from qcm.modelfile.model import KINDS
from qcm.modelfile.problem import read_problem, starter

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
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the output if it exists.")]


@contextmanager
def _reporting(source: Path | None = None, archive: Path | None = None) -> Iterator[None]:
    """Turn errors and warnings into a line each, which names the file."""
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
            message, status = message.replace("pass overwrite=True", "pass --overwrite"), 1
        except (ValueError, ImportError, MemoryError) as error:
            named = source is None or str(error).startswith(str(source))
            message, status = ("" if named else f"{source}: ") + (str(error) or "out of memory"), 1
    print("qcm:", " ".join(message.split()), file=sys.stderr)
    if status == 130 and archive and archive.exists():
        print(f"to go on: qcm resume {archive}", file=sys.stderr)
    raise typer.Exit(status)


def _destination(output: Path | None, source: Path, suffix: str, overwrite: bool) -> Path:
    if output is not None:
        if os.path.realpath(output) == os.path.realpath(source):
            raise ValueError(f"{source}: --output names the input itself")
        return output
    names = (Path("runs", f"{source.stem}{f'-{k}' * (k > 1)}{suffix}") for k in count(1))
    return next(path for path in names if overwrite or not path.exists())


def _describe(result: Any) -> None:
    if isinstance(result, qcm.SweepResult):
        print(result)
        return
    stats, model, estimate = result.stats, result.model, result.error_estimate
    kind = type(model).__name__ if model else "with Python functions"
    rows = {
        "model": f"{kind}, dimension {len(result.final_state)}",
        "times": f"{len(result.times)} from {result.times[0]:g} to {result.times[-1]:g}",
        "status": "complete" if result.complete else "unfinished; qcm resume goes on",
        "method": f"{stats['method']} ({stats['solver']}), {stats['steps']} steps",
        "seconds": f"{stats['seconds']:.3g}",
        "error": "not estimated with dt" if estimate is None else f"about {estimate:.1e}",
        **({} if result.grid_error is None else {"grid error": f"about {result.grid_error:.1e}"}),
        "drift": f"{result.drift.max():.1e}",
    }
    finals = (np.array2string(v[-1], precision=8, threshold=6) for v in result.expect.values())
    rows |= {f"final {name}": text for name, text in zip(result.expect, finals, strict=True)}
    for name, text in rows.items():
        print(f"{name:{max(map(len, rows))}}  {text}")


@app.command()
def new(kind: Annotated[str, typer.Argument(help=", ".join(KINDS))]) -> None:
    """Print a commented model file to start from."""
    with _reporting():
        typer.echo(starter(kind).encode(), nl=False)  # UTF-8, whatever the terminal's encoding


@app.command()
def run(model: ModelFile, output: Output = None, overwrite: Overwrite = False) -> None:
    """Run a model file, and archive the run as it goes."""
    with _reporting(model):
        *problem, options = read_problem(model)
        path = _destination(output, model, ".h5", overwrite)
    with _reporting(model, path):
        _describe(qcm.propagate(*problem, **options, archive=path, overwrite=overwrite))
        print(f"wrote {path}")


@app.command()
def show(archive: Archive) -> None:
    """Summarise an archive, finished or not."""
    with _reporting(archive):
        _describe(qcm.load(archive))


@app.command()
def plot(
    archive: Archive,
    what: Annotated[
        str | None,
        typer.Option(help="observables, populations, density, drift, or an observable's name."),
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
        is_level = what and what.isdecimal() and what not in result.expect
        view = {"time": time, "log": log} if log or time is not None else {}
        if view and isinstance(result, qcm.SweepResult):
            raise ValueError("--time and --log apply to the density of a run, and this is a sweep")
        figure = result.plot(int(what or 0) if is_level else what, **view).figure
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=150, format=path.suffix[1:] or "png")
        print(f"wrote {path}")


@app.command()
def compare(model: ModelFile) -> None:
    """Run a model file through qcm and QuTiP, and compare the two."""
    with _reporting(model):
        *problem, options = read_problem(model)
        with warnings.catch_warnings(action="ignore"):  # QuTiP remarks on missing extras.
            from qcm.qutip import compare
        print(compare(*problem, **options))


@app.command()
def resume(archive: Archive) -> None:
    """Finish a run that was stopped."""
    with _reporting(archive, archive):
        _describe(qcm.resume(archive))


def main() -> None:
    app()
