"""Any change to a model file of steady states, trajectories or a table without times gives either
a result or one line of error. The files are run, since many faults show only then."""

import copy
import json
import tomllib
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from typer.testing import CliRunner

import qcm
from qcm.cli import app
from tests.modelfile.test_modelfile import places

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

KEPT = Path(__file__).parents[1] / "data" / "format-3"
STEADY, JUMPS = (
    tomllib.loads((KEPT / f"{name}.toml").read_text()) for name in ("steady-sweep", "trajectories")
)
SAMPLES = {"file": "samples.txt", "interpolation": "linear", "step": 1, "start": -2}
FILES = {
    "steady sweep": STEADY,
    "steady state": {key: table for key, table in STEADY.items() if key != "sweep"},
    "trajectories": JUMPS | {"trajectories": {"count": 3, "seed": 7, "keep": True}},
    "untimed": {
        "model": {
            "kind": "schrodinger-1d",
            "x_min": -2,
            "x_max": 2,
            "points": 8,
            "potential": SAMPLES,
            "drives": [{"profile": "x", "coefficient": {"kind": "sampled", **SAMPLES}}],
        },
        "state": {**SAMPLES, "normalize": True},
        "times": [0, 1],
    },
}
# Large numbers go only where they cannot make a run long: a rate of 1e300 is valid, and slow.
SMALL = st.sampled_from(
    [
        *(None, True, -1, 0, 1, 2, 0.5, 1e-320, float("nan"), "", "steady", "t", "1j", "norm"),
        *("energy", "detuning", [], [0], [1, 0], [0, 0], [0, 1], ["steady"], {}, {"level": 1}),
        *(
            [[1, 0], [0, 1]],
            [[0, 0], [0, 0]],
            [[0, 1], [0, 0]],
            {"eigenstate": 0},
            {"level": [0, 1]},
        ),
    ]
)
LARGE = st.sampled_from([1e308, -1e308, 2**63, 10**400, float("inf")])
TAKES_LARGE = ("step", "seed", "count", "keep", "level", "population", "format")
ADDITIONS = st.sampled_from(
    [
        *({"times": "steady"}, {"times": [0]}, {"times": [1, 0]}, {"times": [0, 0, 1]}),
        *({"trajectories": {}}, {"trajectories": {"count": 1}}, {"observables": {}}),
        *({"state": {"level": [0, 1]}}, {"state": {"values": [[0.5, 0], [0, 0.5]]}}),
        *({"sweep": {"jumps": [[]]}}, {"sweep": {"hermitian": [False]}}, {"optimize": {}}),
        *({"observables": {"e": "energy", "n": "norm", "g": {"eigenstate": 0}}},),
        *({"options": {"period": 1}}, {"options": {"dt": 0.5}}, {"options": {"store": "all"}}),
        *({"options": {"method": "cf4"}}, {"options": {"tol": 0.5}}, {"options": {"tol": 1e-20}}),
    ]
)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fuzz")
    (folder / "samples.txt").write_text("0\n0.8\n1\n0.5\n0\n")
    return folder


def succeeds(*words):
    outcome = CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
    errors = [line for line in outcome.stderr.splitlines() if not line.startswith("qcm: warning:")]
    assert outcome.exit_code in (0, 1) and len(errors) == outcome.exit_code
    assert all(line.startswith(f"qcm: {words[1]}") for line in errors)
    return outcome.exit_code == 0


def run(folder, tables):
    model, archive, table = folder / "m.json", folder / "m.h5", folder / "m.csv"
    model.write_text(json.dumps(tables))
    if has_run := succeeds("run", model, "-o", archive, "--overwrite"):
        assert qcm.load(archive)._repr_html_()
        succeeds("export", archive, "-o", table, "--overwrite")
    return has_run


@pytest.fixture(autouse=True)
def in_this_process(monkeypatch):
    monkeypatch.setattr("qcm.studies.executors.may_start_processes", lambda: False)


@pytest.mark.parametrize("name", FILES)
def test_the_unchanged_files_run(folder, name):
    assert run(folder, FILES[name])


def test_a_span_that_underflows_is_refused_only_for_trajectories(folder):
    assert run(folder, FILES["untimed"] | {"times": [0, 1e-320]})
    assert not run(folder, FILES["trajectories"] | {"times": [0, 1e-320]})


@pytest.mark.parametrize("name", FILES)
@settings(max_examples=60)
@given(st.data())
def test_any_change(folder, name, data):
    tables = json.loads(json.dumps(FILES[name]))
    for _ in range(data.draw(st.integers(1, 2))):
        change = data.draw(st.sampled_from(["replace", "remove", "add"]))
        found = list(places(tables))
        table, key = found[data.draw(st.integers(0, len(found) - 1))]
        if change == "add":
            tables |= copy.deepcopy(data.draw(ADDITIONS))
        elif change == "remove":
            del table[key]
        else:
            table[key] = copy.deepcopy(data.draw(SMALL | LARGE if key in TAKES_LARGE else SMALL))
    run(folder, tables)
