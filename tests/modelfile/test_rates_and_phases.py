"""Rates, jumps that are sums, phases as controls and gates under loss, in files and archives."""

import json
import shutil
import tomllib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import qcm
from qcm.cli import app
from qcm.modelfile.problem import read_problem
from tests.modelfile.test_modelfile import VALUES, places

KEPT = Path(__file__).parents[1] / "data" / "format-3"


def coherence(t, gamma=0.5):
    """That of rates.toml. Its second jump adds 0.25·(exp(−it) − 1) to the logarithmic slope."""
    return 0.5 * np.exp(-2j * t - 2 * gamma * np.sin(t) + 0.25 * (1j * (np.exp(-1j * t) - 1) - t))


def read(tmp_path, name, **changes):
    (path := tmp_path / "m.json").write_text(
        json.dumps(tomllib.loads((KEPT / name).read_text()) | changes)
    )
    return read_problem(path)


def test_rates_and_sums(tmp_path):
    *problem, options = read_problem(KEPT / "rates.toml")
    result = qcm.propagate(*problem, **options)
    assert result.states[:, 0, 1] == pytest.approx(coherence(result.times), abs=1e-8)
    *problem, options = read(tmp_path, "rates.toml", sweep={"gamma": [-1, 0]})
    finals = qcm.sweep(*problem, **options).final_states[:, 0, 1]
    assert finals == pytest.approx(coherence(3, np.array([-1, 0])), abs=1e-8)


@pytest.mark.parametrize("name", ["rates.h5", "stopped-rates.h5"])
def test_their_archives(tmp_path, name):
    path = shutil.copy(KEPT / name, tmp_path)
    assert qcm.load(path).complete == (name == "rates.h5")
    result = qcm.resume(path)
    assert result.model == read_problem(KEPT / "rates.toml").model
    assert result.states[:, 0, 1] == pytest.approx(coherence(np.linspace(0, 3, 7)), abs=1e-8)


@pytest.mark.parametrize("name", ["lossy-gate.h5", "stopped-lossy-gate.h5"])
def test_the_archives_of_a_gate_under_loss(tmp_path, name):
    path = shutil.copy(KEPT / name, tmp_path)
    assert qcm.load(path).complete == (name == "lossy-gate.h5")
    best = qcm.resume(path)  # To first order, a decay costs any gate on a qubit γT/2.
    assert best.value == pytest.approx(0.015, abs=3e-4)
    assert best.parameters["phi"] == pytest.approx(0, abs=1e-3)


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("rates", "lossy-gate"):
        shutil.copy(KEPT / f"{name}.toml", tmp_path)
        for command in (f"run {name}.toml", f"show runs/{name}.h5"):
            assert CliRunner().invoke(app, command).exit_code == 0
    assert qcm.load("runs/lossy-gate.h5").value == pytest.approx(0.015, abs=3e-4)


def test_a_pure_density_matrix_as_the_target(tmp_path):
    objective = {"kind": "infidelity", "target": {"values": [[0, 0], [0, 1]]}}
    changes = {"state": {"level": 0}, "optimize": {"objective": objective}}
    *problem, options = read(tmp_path, "lossy-gate.toml", **changes)
    value, _ = qcm.gradient(*problem, options["objective"])
    assert value == pytest.approx(qcm.propagate(*problem).final_state[0, 0].real, abs=1e-8)


@pytest.mark.filterwarnings("ignore:overflow encountered")  # as in the norm of an entry of 1e300
@pytest.mark.parametrize("name", ["rates.toml", "lossy-gate.toml"])
@settings(max_examples=150)
@given(st.data())
def test_any_value_at_any_key(tmp_path_factory, name, data):
    tables = tomllib.loads((KEPT / name).read_text())
    found = list(places(tables))
    table, key = found[data.draw(st.integers(0, len(found) - 1))]
    table[key] = data.draw(VALUES)
    (path := tmp_path_factory.getbasetemp() / "any.json").write_text(json.dumps(tables))
    with suppress(ValueError):  # Any other exception is a fault.
        read_problem(path)
