import csv
import math
import shutil
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

import qcm
from qcm.cli import app

KEPT = Path(__file__).parent / "data" / "format-1"


def command(line, status=0):
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("m.toml").write_text(command("new Rosen-Zener"), "utf-8")


def test_a_whole_visit():
    assert "wrote runs/m.h5" in command("run m.toml")
    expected = qcm.propagate(qcm.RosenZener(), [1] + [0] * 99, [-4, 4]).final_state
    assert qcm.load("runs/m.h5").final_state == pytest.approx(expected, abs=2e-8)
    assert "RosenZener, dimension 100" in command("show runs/m.h5")
    assert "largest distance" in command("compare m.toml")
    command("plot runs/m.h5 --what drift")
    assert Path("runs/m.png").read_bytes().startswith(b"\x89PNG")


def test_a_grid():
    Path("g.toml").write_text(command("new schrodinger-nd"), "utf-8")
    printed, result = command("run g.toml"), qcm.load("runs/g.h5")
    assert f"about {result.grid_error:.1e}" in printed.split("grid error")[1].splitlines()[0]
    assert result.expect["py"] == pytest.approx(np.cos(result.times), abs=1e-4)
    assert "wrote runs/g.png" in command("plot runs/g.h5 --time 1 --log")
    assert "expected one from 0 to 6.28" in command("plot runs/g.h5 --time 9", 1)
    Path("g.toml").write_text(
        command("new schrodinger-nd").replace("momentum y", "momentum"), "utf-8"
    )
    assert 'expected "momentum x" or "momentum y"' in command("run g.toml", 1)


def test_nothing_is_replaced_unasked():
    command("run m.toml")
    first = Path("runs/m.h5").read_bytes()
    assert "wrote runs/m-2.h5" in command("run m.toml")
    assert "pass --overwrite" in command("run m.toml --output runs/m.h5", 1)
    assert "pass --overwrite" in command("plot runs/m-2.h5 --output runs/m.h5", 1)
    assert "the input itself" in command("run m.toml --output m.toml --overwrite", 1)
    assert Path("runs/m.h5").read_bytes() == first
    command("run m.toml --output runs/m.h5 --overwrite")
    assert Path("runs/m.h5").read_bytes() != first


def test_resume():
    shutil.copy(KEPT / "stopped.h5", ".")
    shown, stopped = command("show stopped.h5"), qcm.load("stopped.h5")
    assert "unfinished at t = " in shown and f"with {len(stopped.times)} of " in shown
    assert "final" not in shown and f" at t = {stopped.times[-1]:g}  " in shown
    assert "complete" in command("resume stopped.h5")


def test_sweeps():
    shutil.copy(KEPT / "sweep.h5", ".")
    assert "3 omega" in command("show sweep.h5") and "complete" in command("show sweep.h5")
    assert "wrote runs/sweep.png" in command("plot sweep.h5 --what 1")


def exported(line, path, **dialect):
    command(f"export {line}")
    with open(path, encoding="utf-8-sig", newline="") as file:
        header, *rows = csv.reader(file, **dialect)
    return dict(
        zip(header, np.array([[float(v or "nan") for v in row] for row in rows]).T, strict=True)
    )


NAMES = {"=1+1": np.diag([1, 0]), "_x": np.eye(2), r"$\ket{1}$, Ω": np.eye(2, k=1)}


def test_export_and_plot_a_run_with_awkward_names():
    result = qcm.propagate(
        qcm.RosenZener(k=1), [0.6, 0.8], [0, 0.1, 1], observables=NAMES, archive="a.h5"
    )
    formula, _, ket = result.expect.values()
    columns = exported("a.h5", "runs/a.csv")
    assert list(columns) == ["time", "'=1+1", "_x", r"Re $\ket{1}$, Ω", r"Im $\ket{1}$, Ω"]
    assert (np.array([*columns.values()])[[0, 1, 4]] == [result.times, formula, ket.imag]).all()
    assert "pass --overwrite" in command("export a.h5 -o runs/a.csv", 1)
    assert "name it .csv" in command("export a.h5 -o a.xlsx", 1)
    assert "wrote" in command("plot a.h5")
    assert "_x" in [text.get_text().strip() for text in result.plot().get_legend().get_texts()]
    result.plot([*NAMES][2]).figure.savefig("ket.png")


def test_a_sweep_from_a_file_to_a_table():
    Path("s.toml").write_text(command("new sweep"), "utf-8")
    assert "complete, 3721 of 3721 points" in command("run s.toml")
    columns = exported("runs/s.h5 -o s.tsv", "s.tsv", delimiter="\t")
    resonant = np.abs(columns["detuning"]) < 1e-9
    area = columns["amplitude"][resonant] * 1.5 * np.sqrt(2 * np.pi) * math.erf(5 / 1.5 / 2**0.5)
    assert columns["excited"][resonant] == pytest.approx(np.sin(area) ** 2, abs=1e-7)
    assert "compare takes one run" in command("compare s.toml", 1)


def test_an_unfinished_sweep_has_empty_cells():
    shutil.copy(KEPT / "stopped-sweep.h5", "s.h5")
    assert "unfinished, " in command("show s.h5")
    missing = np.isnan([*exported("s.h5", "runs/s.csv").values()][-1])
    assert missing.sum() == np.isnan(qcm.load("s.h5").drift[..., 0]).sum() > 0
    assert "run its model file again" in command("resume s.h5", 1)


def test_an_optimised_pulse_reads_back():
    Path("o.toml").write_text(command("new optimize"), "utf-8")
    assert "reached the goal" in command("run o.toml")
    assert "reached the goal" in command("resume runs/o.h5")
    command("export runs/o.h5 -o pulse.csv")
    pulse, t = qcm.Sampled.from_file("pulse.csv", "cubic", columns=["time", "u"]), np.arange(20.0)
    assert pulse(t) == pytest.approx(qcm.load("runs/o.h5").model.terms[2][1](t), abs=1e-7)
    assert "wrote runs/o.png" in command("plot runs/o.h5")


@pytest.mark.parametrize("degree", [2, 3])
def test_a_spline_of_many_knots_reads_back(degree):
    weights = np.random.default_rng(1).normal(size=500)
    spline = qcm.BSpline(0, 1, qcm.Parameter("u", weights), degree)
    terms = [(1 - np.eye(2), spline)]
    qcm.optimize(terms, [1, 0], (0, 1), qcm.Penalty("u"), iterations=0, archive="o.h5")
    command("export o.h5 -o pulse.csv")
    t = np.linspace(0, 1, 7919)
    # A cubic is reproduced. A quadratic's curvature jumps at each knot, by the third difference
    # of the weights, and a cubic through samples h apart errs there by under h²/16 of the jump.
    bound = abs(np.diff(weights, 3)).max() / 32**2 / 16 if degree == 2 else 1e-10
    assert abs(qcm.Sampled.from_file("pulse.csv", "cubic")(t) - spline(t)).max() < bound


def test_export_loses_no_column():
    terms = [(np.diag([1, -1]), qcm.Parameter("time", 0.3))]
    terms += [(1 - np.eye(2), qcm.Gaussian(qcm.Parameter("u", 0.5)))]
    best = qcm.optimize(terms, [1, 0], (-3, 3), qcm.Infidelity([0, 1]), goal=1e-3, archive="o.h5")
    columns = exported("o.h5", "runs/o.csv")
    assert list(columns) == ["time", "u", "time (2)"]
    assert set(columns["time (2)"]) == {best.parameters["time"]}


def test_an_archive_named_like_a_table():
    printed = command("run m.toml -o out.csv")
    assert "HDF5" in printed and "qcm export out.csv" in printed and qcm.load("out.csv").complete


def test_absorbed_norm_is_loss():
    model = qcm.Hamiltonian(terms=[([[-0.5j]], np.ones_like)], hermitian=False)
    qcm.propagate(model, [1], [0, 1], archive="a.h5")
    assert "norm loss  0.632" in command("show a.h5") and "drift" not in command("show a.h5")


def test_version():
    assert command("--version") == f"qcm {metadata.version('qcm')}\n"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("new rosen", "did you mean 'rosen-zener'"),
        ("run none.toml", "none.toml: No such file"),
        ("run .", "Is a directory"),
        ("run bad.toml", "bad.toml: model: unknown key 'omgea'"),
        ("run nan.toml", "nan.toml: the coefficient of the f1 term is nan at t = "),
        ("run m.toml --output m.toml/out.h5", "m.toml/out.h5: "),
        ("show m.toml", "m.toml: not a qcm archive"),
        (f"run {KEPT / 'run.h5'}", "an archive, not a model file"),
        (f"plot {KEPT / 'run.h5'} --what y", "expected one of observables"),
    ],
)
def test_errors_are_one_line(line, message):
    text = Path("m.toml").read_text("utf-8")
    Path("bad.toml").write_text(text.replace("omega = 5", "omgea = 5"), "utf-8")
    Path("nan.toml").write_text(text.replace("omega = 5", 'f1 = "log(t)"'), "utf-8")
    (output,) = command(line, 1).splitlines()
    assert message in output
