import shutil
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
    assert "unfinished" in command("show stopped.h5")
    assert "complete" in command("resume stopped.h5")


def test_sweeps():
    shutil.copy(KEPT / "sweep.h5", ".")
    assert "3 omega" in command("show sweep.h5")
    assert "wrote runs/sweep.png" in command("plot sweep.h5 --what 1")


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
