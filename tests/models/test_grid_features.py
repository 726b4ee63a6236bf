"""Surfaces, vector potentials and observables as text: in files, archives, sweeps and plots."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

import qcm
import qcm.qutip
from benchmarks.grids import TARGET, Tully
from qcm.linalg.transforms.spectral import Spectral
from qcm.modelfile.problem import read_problem
from qcm.models.tree import to_tree
from tests.helpers import UP, Z
from tests.modelfile.test_modelfile import VALUES, attempt, places, read, run  # noqa: F401
from tests.models.test_surfaces import dense_run
from tests.test_docs import elsewhere, example  # noqa: F401

KEPT = Path(__file__).parents[1] / "data" / "format-3"
FILE = KEPT / "surfaces.toml"
LINE = qcm.Schrodinger1D(x_min=-6, x_max=6, points=25, potential="x**2/2", drives=[("x", "t")])


def test_operators_and_spacing():
    plane = qcm.SchrodingerND(
        axes={"x": (0, 1, 5), "y": (0, 1, 2)}, boundary="periodic", surfaces=2
    )
    assert (LINE.spacing, LINE.shape, plane.spacing) == (0.5, (25,), {"x": 0.2, "y": 0.5})
    for profile in "exp(1j*x)", lambda x: np.exp(1j * x), np.exp(1j * LINE.x):
        assert LINE.operator(profile).toarray() == pytest.approx(np.diag(np.exp(1j * LINE.x)))
    y = np.diag(np.tile([0, 0.5], 5))
    assert plane.operator("y").toarray() == pytest.approx(np.kron(np.eye(2), y))
    lowering = plane.operator([[0, "y"], [0, 0]]).toarray()
    assert lowering == pytest.approx(np.kron([[0, 1], [0, 0]], y))
    with pytest.raises(ValueError, match=r"profile: .*function of position alone"):
        LINE.operator("x*t")


def test_text_as_observables():
    words = {"a": "x**2", "b": " Energy", "c": "norm", "d": "momentum", "e": "position"}
    operators = np.diag(LINE.x**2), LINE, np.eye(25), LINE.momentum, LINE.position
    problem = LINE, LINE.gaussian(1, 0.7), [0, 1]
    found = qcm.propagate(*problem, observables=words).expect
    expected = qcm.propagate(*problem, observables=dict(zip(words, operators, strict=True))).expect
    np.testing.assert_equal(found, expected)
    plain = qcm.propagate(Z, UP, [0, 1], observables={"E": "energy", "n": "norm"}).expect
    assert [*plain["E"], *plain["n"]] == pytest.approx([1] * 4)


def test_two_terms_are_not_taken_for_two_rows():
    model = LINE.model_copy(update={"surfaces": 2})
    x = model.position
    words = {"sparse": [(x, "t"), (x, 1)], "dense": [x.toarray()] * 2, "rows": [["2*x", 0], [0, 0]]}
    found = qcm.propagate(model, model.gaussian(1, 0.7), [0, 1], observables=words).expect
    assert [found[name][-1] for name in words] == pytest.approx([found["rows"][-1]] * 3)


@pytest.mark.parametrize(
    ("model", "text", "message"),
    [(LINE, "z", "unknown name 'z'"), (LINE, "p**2", "looks like a momentum"), (Z, "x", "no grid")],
)
def test_bad_text(model, text, message):
    with pytest.raises(ValueError, match=f"observable 'o': .*{message}"):
        qcm.propagate(model, np.ones(25 if model is LINE else 2), [0, 1], observables={"o": text})


def test_text_follows_the_model_of_each_point_of_a_sweep(tmp_path):
    model = qcm.Schrodinger1D(x_min=-7, x_max=7, points=48, potential="x**2/2", accuracy="spectral")
    over, words = {"mass": [1, 2], "x_max": [7, 8]}, {"E": "energy", "x2": "x**2"}
    for _ in range(2):  # The second call finds the archive whole.
        found = qcm.sweep(
            model, lambda m: m.eigenstate(0), [0, 1], over, observables=words, archive="sweep.h5"
        )
        for name in words:
            assert pytest.approx(np.tile([0.5, 8**-0.5], (2, 1))) == found.expect[name][:, :, -1].T


def test_text_in_steady_states():
    grid = qcm.Schrodinger1D(x_min=-3, x_max=3, points=7, potential="x**2/2")
    model = qcm.Lindblad(hamiltonian=grid, jumps=[grid.position + 1j * grid.momentum])
    words = {"x2": "x**2", "E": "energy"}
    found = qcm.steady_state(model, observables=words)
    assert found.expect["x2"] == pytest.approx(found.state.diagonal() @ grid.x**2)
    assert found.expect["E"] == pytest.approx(np.trace(grid.matrix(0) @ found.state))
    swept = qcm.sweep(model, None, "steady", {"mass": [1, 2]}, observables=words)
    assert swept.expect["E"][0, 0] == pytest.approx(found.expect["E"])


def test_a_file_is_the_model_that_python_would_build():
    problem = read_problem(FILE)
    model = qcm.SchrodingerND(
        axes={"x": (-4, 4, 8), "y": (-4, 4, 6)},
        surfaces=2,
        potential=[["(x**2 + y**2)/2", "0.2j*x"], ["-0.2j*x", "x**2 + y**2 + 1"]],
        drives=[([[0, 1], [1, 0]], "0.5*cos(t)")],
        vector_potential=("-y/2", "0.3*sin(t)"),
    )
    assert problem.model.matrix(1).toarray() == pytest.approx(model.matrix(1).toarray())
    final = dense_run(model, model.gaussian((0.5, 0), 1, surface=1), 1)
    assert run(problem).expect["upper"][-1] == pytest.approx(sum(abs(final[48:]) ** 2), abs=1e-7)


def test_profiles_of_a_matrix_from_files(read, tmp_path):  # noqa: F811
    (tmp_path / "v.csv").write_text("x,V\n-1,-2\n1,2\n")
    curve = {"file": "v.csv", "interpolation": "linear"}
    model = {"kind": "schrodinger-1d", "x_min": -1, "x_max": 1, "points": 5, "surfaces": 2}
    tables = {"state": {"eigenstate": 0}, "times": {"stop": 1}}
    given = {"potential": [[curve, 1], [1, "x"]], "vector_potential": curve}
    written = {"potential": [["2*x", 1], [1, "x"]], "vector_potential": "2*x"}
    first, second = (read(json.dumps({"model": model | m, **tables})) for m in (given, written))
    assert first.model.matrix(0).toarray() == pytest.approx(second.model.matrix(0).toarray())
    with pytest.raises(ValueError, match=r"model.vector_potential.*can depend on t alone"):
        read(FILE.read_text().replace("amplitude*sin(t)", "amplitude*x"))


@settings(max_examples=120)
@given(st.data())
def test_any_value_at_any_key(read, data):  # noqa: F811
    tables = tomllib.loads(FILE.read_text())
    table, key = data.draw(st.sampled_from(list(places(tables))))
    table[key] = data.draw(VALUES)
    attempt(read, json.dumps(tables))


def test_kept_archives_open_and_resume(tmp_path):
    problem = read_problem(FILE)
    exact = dense_run(problem.model, problem.state, 1)
    stopped = shutil.copy(KEPT / "stopped-surfaces.h5", tmp_path)
    assert not qcm.load(stopped).complete
    for result in qcm.load(KEPT / "surfaces.h5"), qcm.resume(stopped):
        assert result.model == problem.model
        assert np.linalg.norm(result.final_state - exact) < 1e-7
        assert result.expect["upper"][-1] == pytest.approx(sum(abs(exact[48:]) ** 2), abs=1e-7)


@pytest.mark.parametrize("accuracy", [2, "spectral"])
def test_functions_arrays_and_text_are_resumed(accuracy):
    from tests.archive.test_streaming import flow, runs, stop

    fields = {"potential": [[lambda x: x**2, 1j * LINE.x], [-1j * LINE.x, 0.5]], "surfaces": 2}
    fields |= {"vector_potential": lambda t: np.sin(t), "accuracy": accuracy}
    model = LINE.model_copy(update=fields)
    problem = model, model.gaussian(1, 0.7), np.linspace(0, 1, 9)
    options = {"dt": 0.1, "observables": {"E": "energy", "x": "x"}}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(flow, "_FRAME_ENTRIES", 8)
        patch.setattr(runs, "_INTERVAL", 0)
        whole = qcm.propagate(*problem, **options)
        stop("run.h5", *problem, **options)
        assert len(qcm.load("run.h5").plot("density").figure.axes) == 3
        other = model.model_copy(update={"vector_potential": lambda t: np.cos(t)})
        with pytest.raises(ValueError, match="model"):
            qcm.resume("run.h5", other, observables=options["observables"])
        resumed = qcm.resume("run.h5", model, observables=options["observables"])
    np.testing.assert_equal((resumed.states, resumed.expect), (whole.states, whole.expect))


def test_a_model_without_the_new_fields_is_described_as_before():
    fields = "kind x_min x_max points mass hbar potential drives accuracy boundary absorber"
    assert list(to_tree(LINE)) == fields.split()


@pytest.mark.parametrize("accuracy", [2, "spectral"])
def test_against_qutip(accuracy):
    problem = read_problem(FILE)
    model = problem.model.model_copy(update={"accuracy": accuracy})
    found = qcm.qutip.compare(model, problem.state, [0, 1], tol=1e-7, observables={"x": "x"})
    assert found.distance < 2e-7


def test_a_sweep_over_the_vector_potential():
    ring = qcm.Schrodinger1D(x_min=0, x_max=1, points=8, boundary="periodic", accuracy="spectral")
    over = {"vector_potential": [0.5, 2]}
    found = qcm.sweep(ring, np.ones(8) / 8**0.5, [0, 1], over, observables={"E": "energy"})
    assert found.expect["E"][:, -1] == pytest.approx([0.125, 2])


def test_plots_show_each_surface():
    model = LINE.model_copy(update={"surfaces": 2, "drives": [([[0, 1], [1, 0]], 1)]})
    result = qcm.propagate(model, model.gaussian(1, 0.7), np.linspace(0, 1, 5))
    densities = abs(result.states.reshape(5, 2, 25)) ** 2 / model.spacing
    curves = result.plot(time=1).lines
    assert np.array([line.get_ydata() for line in curves]) == pytest.approx(densities[-1])
    for surface, ax in enumerate(result.plot("density").figure.axes[:2]):
        assert np.asarray(ax.collections[0].get_array()) == pytest.approx(densities[:, surface].T)
    upper = result.plot("populations").lines[1].get_ydata()
    assert upper == pytest.approx(np.sin(result.times) ** 2, abs=1e-7)

    problem = read_problem(FILE)
    result = run(problem._replace(times=problem.times[[0, -1]]))
    result.animate().save("film.gif")
    planes = abs(result.final_state.reshape(2, 8, 6)) ** 2 / (8 / 7 * 8 / 5)
    for plane, ax in zip(planes, pyplot.gcf().axes, strict=False):
        assert np.asarray(ax.images[0].get_array()) == pytest.approx(plane.T)


def test_tully_against_a_split_operator_loop(monkeypatch):
    result, case = example("tully")["result"], Tully()
    coarse, fine = case.with_strang(1000)(), case.with_strang(2000)()
    answer = (4 * fine - coarse) / 3
    assert np.linalg.norm(result.final_state - answer) < TARGET
    assert result.expect["upper"][-1] == pytest.approx(0.4923, abs=5e-5)

    calls, transform = [], Spectral.transform
    monkeypatch.setattr(
        Spectral, "transform", lambda *a, **k: calls.append(1) or transform(*a, **k)
    )
    assert np.linalg.norm(case.with_qcm(TARGET)() - answer) < TARGET
    # The loop needs two transforms in each step, and its error falls as the square of the step.
    steps = 2000 * (np.linalg.norm(fine - answer) / TARGET) ** 0.5
    assert 0 < len(calls) < 2 * steps / 3


def test_cyclotron():
    names = example("cyclotron")
    expect, energies = names["result"].expect, names["energies"]
    assert expect["x"] + 1j * expect["y"] == pytest.approx(
        2 * np.exp(-1j * names["times"]), abs=1e-4
    )
    for level in 0.5, 1.5, 2.5:
        assert np.count_nonzero(abs(energies - level) < 1e-4) >= 4
    assert energies[0] == pytest.approx(0.5, abs=1e-8)
