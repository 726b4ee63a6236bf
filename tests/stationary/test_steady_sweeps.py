import csv
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from loky import ProcessPoolExecutor
from typer.testing import CliRunner

import qcm
from benchmarks.steady_survey import lowering, null_state, on_site, pulsed, superoperator
from qcm.cli import app
from qcm.stationary import constant, direct

KEPT = Path(__file__).parents[1] / "data" / "format-3"
S = lowering(2)
N = S.T @ S
OVER = {"detuning": [-1.0, 0.0, 0.5], "rabi": [0.5, 2.0]}


def atom(detuning, rabi):
    return qcm.Lindblad(hamiltonian=[(N, detuning), ((S + S.T) / 2, rabi)], jumps=[S])


ATOM = atom(qcm.Parameter("detuning", 0), qcm.Parameter("rabi", 1))


def excited(over):
    detuning, rabi = np.ix_(*over.values())
    return rabi**2 / (1 + 4 * detuning**2 + 2 * rabi**2)


def command(line, status=0):
    result = CliRunner().invoke(app, line, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def counting_solves(monkeypatch, stop_after=np.inf):
    calls, solve = [], constant.solve

    def counted(*arguments):
        if len(calls) >= stop_after:
            raise KeyboardInterrupt
        calls.append(arguments)
        return solve(*arguments)

    monkeypatch.setattr(constant, "solve", counted)
    return calls


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_parameters_and_functions_on_executors(kind):
    with kind(1) as executor:
        for model, n in (
            (ATOM, N),
            (lambda detuning, rabi: atom(detuning, rabi), lambda t, rho: rho[1, 1].real),
        ):
            result = qcm.sweep(model, None, "steady", OVER, executor, observables={"n": n})
            assert result.expect["n"] == pytest.approx(excited(OVER)[..., None], abs=1e-12)
            assert result.final_states.shape == (3, 2, 2, 2) and result.times.tolist() == [0]
            assert result.error_estimate.max() < 1e-8


def test_a_long_sweep_prepares_once(monkeypatch):
    a, s = on_site(lowering(8), 0, [8, 2]), on_site(S, 1, [8, 2])
    h, jumps, forms = a.T @ s + s.T @ a + 0.5 * (a + a.T), [0.6 * a, 0.2 * s], []
    model = qcm.Lindblad(hamiltonian=[h, (a.T @ a, qcm.Parameter("d", 0))], jumps=jumps)
    monkeypatch.setattr(constant, "RealForm", lambda *x: forms.append(x) or direct.RealForm(*x))
    with ThreadPoolExecutor(1) as executor:
        result = qcm.sweep(model, None, "steady", {"d": np.linspace(-9, 9, 300)}, executor)
    assert len(forms) == 1
    for d, rho in zip(result.over["d"][::37], result.final_states[::37], strict=True):
        assert rho == pytest.approx(null_state(superoperator(h + d * a.T @ a, jumps)), abs=1e-11)


def test_an_observable_follows_the_parameters():
    result = qcm.sweep(ATOM, None, "steady", OVER, observables={"E": ATOM})
    energy = qcm.steady_state(atom(0.5, 2), observables={"E": atom(0.5, 2)}).expect["E"]
    assert result.expect["E"][2, 1, 0] == pytest.approx(energy)


def test_a_point_with_several_steady_states_fails_alone():
    model = qcm.Lindblad(hamiltonian=[N], jumps=[(S, qcm.Parameter("g", 1, lower=0, upper=1))])
    with pytest.warns(UserWarning, match="2 of 3 points failed.*not unique"):
        result = qcm.sweep(model, None, "steady", {"g": [0, 1, 2]})
    assert result.final_states[1] == pytest.approx(np.diag([1, 0]))
    result = qcm.sweep(model, [0.6, 0.8], "steady", {"g": [0, 1]})
    assert result.final_states[:, 1, 1] == pytest.approx([0.64, 0], abs=1e-8)


def test_periodic_states():
    model, answer, _, period = pulsed(np.random.default_rng(0), 3)
    result = qcm.sweep(
        model, None, "steady", {"jumps": [model.jumps]}, period=period, archive="p.h5"
    )
    assert result.final_states[0] == pytest.approx(answer, abs=1e-8)


def test_a_missed_tol_warns_also_from_the_archive():
    for _ in range(2):
        with pytest.warns(qcm.AccuracyWarning, match="tol"):
            qcm.sweep(ATOM, None, "steady", OVER, archive="s.h5", tol=1e-18)


@pytest.mark.parametrize("option", [{"dt": 0.1}, {"method": "cf4"}, {"drift_limit": 1}])
def test_options_of_steps_are_refused(option):
    with pytest.raises(ValueError, match=f"^{next(iter(option))}: "):
        qcm.sweep(ATOM, None, "steady", OVER, **option)


@pytest.mark.parametrize("model", [ATOM, atom])
def test_resuming(monkeypatch, model):
    def sweep(model=model, state=None, times="steady", n=lambda t, rho: rho[1, 1].real):
        observables = {"n": N if model is ATOM else n}
        with ThreadPoolExecutor(1) as executor:
            return qcm.sweep(model, state, times, OVER, executor, "s.h5", observables=observables)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        counting_solves(patch, stop_after=4)
        sweep()
    done = np.isfinite(qcm.load("s.h5").error_estimate).sum()
    calls = counting_solves(monkeypatch)
    assert sweep().expect["n"][..., 0] == pytest.approx(excited(OVER))
    assert 0 < len(calls) == 6 - done < 6 and qcm.load("s.h5").complete
    others = [{"state": [1, 0]}, {"state": [1, 0], "times": [0.0]}]
    if model is atom:
        others += [{"n": lambda t, rho: 0.1}, {"model": lambda detuning, rabi: atom(detuning, 2)}]
    for other in others:
        with pytest.raises(ValueError, match="another sweep"):
            sweep(**other)


@pytest.mark.parametrize(("name", "missing"), [("steady-sweep", 0), ("stopped-steady-sweep", 2)])
def test_the_kept_archives(monkeypatch, name, missing):
    shutil.copy(KEPT / f"{name}.h5", "s.h5")
    shutil.copy(KEPT / "steady-sweep.toml", "s.toml")
    assert np.isnan(qcm.load("s.h5").error_estimate).sum() == missing
    monkeypatch.setattr("qcm.studies.executors.may_start_processes", lambda: False)
    calls = counting_solves(monkeypatch)
    assert "complete, 6 of 6" in command("run s.toml -o s.h5") and len(calls) == missing
    assert qcm.load("s.h5").expect["n"][..., 0] == pytest.approx(excited(OVER))


def test_the_command_line():
    shutil.copy(KEPT / "steady-sweep.toml", "s.toml")
    assert "steady n" in command("run s.toml") and "steady n" in command("show runs/s.h5")
    command("export runs/s.h5")
    command("plot runs/s.h5")
    header, *rows = csv.reader(Path("runs/s.csv").read_text().splitlines())
    assert header == ["detuning", "rabi", "n"] and Path("runs/s.png").stat().st_size
    assert np.array(rows, float)[:, 2] == pytest.approx(excited(OVER).ravel())
    assert "steady" in command("compare s.toml", 1)


def test_a_model_file_without_a_sweep():
    text = (KEPT / "steady-sweep.toml").read_text().partition("[sweep]")[0]
    Path("s.toml").write_text(text)
    assert "0.33333333" in command("run s.toml") and "0.33333333" in command("show runs/s.h5")
    command("export runs/s.h5")
    command("plot runs/s.h5")
    assert float(Path("runs/s.csv").read_text().split()[1]) == pytest.approx(1 / 3)
    for old, new, words in [
        ('"steady"', '"stedy"', "did you mean 'steady'"),
        ('"steady"', "[0, 1]", "state: missing"),
        ("[observables]", "[options]\ndt = 1\n[observables]", "options: dt"),
        ("[[0, 1], [0, 0]]", "[[1, 0], [0, 1]]", "not unique"),
    ]:
        Path("s.toml").write_text(text.replace(old, new))
        assert words in command("run s.toml", 1)
