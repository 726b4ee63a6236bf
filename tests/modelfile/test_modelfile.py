import codecs
import copy
import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qcm
from qcm.frozen import same
from qcm.modelfile.model import KINDS
from qcm.modelfile.problem import STARTERS, read_problem, starter
from tests.helpers import distance, integrate

ROOT = Path(__file__).parents[2]
CLEAN = """# Schrödinger, 20 °C
[model]
kind = "schrodinger-1d"
x_min = -5
x_max = 5
points = 20
potential = "x**2/2"
drives = [{ profile = "x", coefficient = { kind = "cosine", omega = 2.5 } }]
[state]
eigenstate = 0
[times]
stop = 1
[options]
method = "cay13_6"
"""


@pytest.fixture
def read(tmp_path):
    def read(content, name="m.toml"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_problem(tmp_path / name)

    return read


def run(problem):
    return qcm.propagate(*problem[:3], **problem.options)


def test_a_file_is_the_model_that_python_would_build(read):
    problem, drives = read(CLEAN), [("x", qcm.Cosine(omega=2.5))]
    model = qcm.Schrodinger1D(x_min=-5, x_max=5, points=20, potential="x**2/2", drives=drives)
    assert problem.model == model
    assert np.array_equal(problem.state, model.eigenstate(0))
    assert np.array_equal(problem.times, np.linspace(0, 1, 101))


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("schrodinger-1d", "Schrödinger1D").replace("cay13_6", "CAY13_6"),
        CLEAN.replace("= 20", '= "20"').replace("2.5", '"2.5"').replace("stop = 1", 'stop = " 1"'),
        CLEAN.replace("points = 20", "Points = 20.0").replace("[state]", "[State]"),
        json.dumps(tomllib.loads(CLEAN)),
    ],
    ids=range(12),
)
def test_files_as_people_save_them(read, content):
    assert same(read(content), read(CLEAN))


def test_levels_on_a_grid_are_points_and_say_so(read):
    with pytest.warns(UserWarning, match="state.level means the grid point at x = -5.*eigenstate"):
        assert read(CLEAN.replace("eigenstate", "level")).state.tolist() == [1] + 19 * [0]
    with pytest.warns(UserWarning, match="observables.p.population means the grid points from"):
        result = run(read(CLEAN + "[observables]\np = { population = 8, through = 9 }"))
    assert result.expect["p"] == pytest.approx((np.abs(result.states[:, 8:10]) ** 2).sum(axis=1))


def test_populations_of_eigenstates(read, tmp_path):
    text = "[observables]\none = { eigenstate = 1 }\nlow = { eigenstate = 0, through = 2 }"
    problem = read(CLEAN.replace("stop = 1", "start = 0.5\nstop = 3") + text)
    qcm.propagate(*problem[:3], **problem.options, archive=tmp_path / "run.h5")
    result = qcm.load(tmp_path / "run.h5")
    levels = np.abs(result.states @ np.linalg.eigh(problem.model.matrix(0.5).toarray())[1]) ** 2
    assert result.expect["one"] == pytest.approx(levels[:, 1], abs=1e-12)
    assert result.expect["low"] == pytest.approx(levels[:, :3].sum(axis=1), abs=1e-12)
    assert levels[:, 1].max() > 0.1


def test_observables_that_depend_on_time(read):
    problem = read("""
        model = { kind = "hamiltonian", terms = [[[[0, 1], [1, 0]], "2*t"]] }
        state = { values = [0.6, 0.8] }
        times = [0, 2]
        [observables]
        E = "energy"
        o = [{ operator = [[0, 1], [1, 0]], coefficient = { kind = "cosine", omega = 3 } }]""")
    assert [v[-1] for v in run(problem).expect.values()] == pytest.approx([3.84, 0.96 * np.cos(6)])


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("{ eigenstate = 20 }", "from 0 to 19"),
        ("{ eigenstate = 2, through = 1 }", "at least 2"),
        ("{ eigenstate = 0, population = 0 }", "one of population, eigenstate"),
        ("{ through = 1 }", "one of population, eigenstate"),
    ],
)
def test_bad_populations(read, table, message):
    with pytest.raises(ValueError, match=f"observables.p: .*{message}"):
        read(f"{CLEAN}[observables]\np = {table}")


def test_a_caret_is_a_power(read):
    assert same(read(CLEAN.replace("**", "^")).model.matrix(0), read(CLEAN).model.matrix(0))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("potential", "potental", "model: unknown key 'potental'; did you mean 'potential'"),
        ("omega", "omgea", r"model.drives\[0\].coefficient: .*did you mean 'omega'"),
        ("points = 20", 'points = 20\ntimes = "steady"', "model: .*above the first"),
        ("[times]", "[time]", "did you mean 'times'"),
        ("cay13_6", "cay13", "options.method: .*did you mean 'cay13_6'"),
        ("points = 20\n", "", "model.points: missing"),
        ("points = 20", "points = 2.5", "model.points: expected a whole number"),
        ("points = 20", "points = 1e15", "GiB of memory"),
        ("x**2/2", "9**9**9**9", "potential: .*overflows"),
        ("x**2/2", "__import__('os')", "unknown function"),
        ("x**2/2", "x+" * 3000 + "x", "the limit is 4000"),
        ("x**2/2", "-" * 1000 + "x", "nested more than"),
        ("stop = 1", "stop = 1,5", "line 12.*decimal point"),
        ("stop = 1", 'stop = "1,5"', "times.stop: .*decimal point"),
        ("stop = 1", "stop = nan", "times.stop: .*finite"),
        ("stop = 1", "stop = " + "[" * 5000 + "]" * 5000, "nested more than 32"),
        ('"cay13_6"', "“cay13_6”", "straight quotes"),
        ("eigenstate = 0", "eigenstate = 0\nlevel = 1", "state: expected one of"),
        ("eigenstate = 0", "level = 20", "state.level: expected a level from 0 to 19"),
        ("# S", "format = 2 #", "version 2 is newer"),
        ("# S", "#" * 2**20, "larger than the limit"),
    ],
    ids=range(21),
)
def test_errors_name_the_file_and_the_key(read, old, new, message):
    with pytest.raises(ValueError, match=rf"m\.toml: .*{message}") as caught:
        read(CLEAN.replace(old, new))
    assert "\n" not in str(caught.value)
    assert len(str(caught.value)) < 400


def test_a_legacy_code_page_outside_a_comment_is_ambiguous(read):
    with pytest.raises(ValueError, match="save the file as UTF-8"):
        read((CLEAN + '[observables]\n"größe" = "x"').encode("cp1252"))


@pytest.mark.parametrize("kind", KINDS)
def test_starters_run_to_the_right_answer(read, kind):
    problem = read(starter(kind))
    result = run(problem._replace(times=problem.times[:3]))
    assert isinstance(result.model, KINDS[kind])
    if kind == "lindblad":
        stacked = integrate(result.model.generator, problem.state.ravel("F"), result.times)
        exact = stacked.reshape(result.states.shape).mT
    else:
        exact = integrate(result.model.generator, problem.state, result.times)
    assert distance(result.states, exact) < problem.options["tol"]


@pytest.mark.parametrize("path", sorted((ROOT / "models").iterdir()), ids=lambda path: path.name)
def test_the_ready_models_run(path):
    result = run(read_problem(path))
    first = next(iter(result.expect.values()))
    assert np.ptp(first) > 0.1
    if path.stem == "landau-zener":
        assert first[-1] == pytest.approx(0.362087, abs=1e-6)


def test_files_of_format_1_still_mean_the_same():
    problem = read_problem(ROOT / "tests" / "data" / "format-1" / "model.toml")
    result, t = run(problem), problem.times
    assert result.expect["excited"] == pytest.approx(np.sin(t**2 + np.sin(t)) ** 2, abs=1e-7)


def test_files_with_data_and_studies_still_mean_the_same():
    """H = a·t·X, with X and the ramp from files."""
    folder = ROOT / "tests" / "data" / "format-2"
    *problem, options = read_problem(folder / "sweep.toml")
    excited = qcm.sweep(*problem, **options).expect["excited"][:, -1]
    assert excited == pytest.approx(np.sin(2 * np.array([0, 0.5, 1])) ** 2, abs=1e-7)
    *problem, options = read_problem(folder / "optimize.toml")
    assert qcm.optimize(*problem, **options).parameters["a"] == pytest.approx(np.pi / 4, abs=1e-5)


def attempt(read, content):
    """A clear error is as good as a problem."""
    try:
        problem = read(content)
    except ValueError as error:
        assert "m.toml: " in str(error)
        assert "\n" not in str(error)
    else:
        assert callable(problem.state) or len(problem.state) == problem.model.dim


@settings(max_examples=200)
@given(st.integers(0, len(CLEAN)), st.integers(0, 3), st.binary(max_size=4))
def test_any_bytes(read, at, cut, junk):
    attempt(read, CLEAN.encode()[:at] + junk + CLEAN.encode()[at + cut :])


WORDS = st.sampled_from(["kind", "t", "x", "1/0", "sum", "parts", "norm", "1j", "values", ""])
WORDS |= st.sampled_from(["file", "m.toml", "u", "detuning", "level", "count", "value", "energy"])
NUMBERS = st.integers(-3, 40) | st.sampled_from([0.5, 1e300, -1e308, 1e-320, np.nan, 10**400])
VALUES = st.recursive(
    st.none() | st.booleans() | NUMBERS | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=6,
)


def places(table):
    for key in table if isinstance(table, dict) else range(len(table)):
        yield table, key
        if isinstance(table[key], dict | list):
            yield from places(table[key])


@pytest.mark.parametrize("kind", STARTERS)
@settings(max_examples=150)
@given(st.data())
def test_any_value_at_any_key(read, kind, data):
    tables = copy.deepcopy(tomllib.loads(starter(kind)))
    found = list(places(tables))
    table, key = found[data.draw(st.integers(0, len(found) - 1))]
    table[key] = data.draw(VALUES)
    attempt(read, json.dumps(tables))
