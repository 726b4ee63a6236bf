import json

import numpy as np
import pytest
from scipy import io, sparse

import qcm
from qcm.modelfile.problem import read_problem, starter
from tests.helpers import X, Z

QUBIT = {"kind": "hamiltonian", "terms": [Z.tolist(), {"operator": X.tolist(), "coefficient": "a"}]}
BASE = {"parameters": {"a": 1}, "model": QUBIT, "state": {"level": 0}, "times": [0, 1]}
GRID = {"kind": "schrodinger-1d", "x_min": -1, "x_max": 1, "points": 5}
CURVE = {"file": "data/curve.csv", "interpolation": "cubic", "columns": [0, 1]}


@pytest.fixture
def read(tmp_path):
    (folder := tmp_path / "data").mkdir()
    x = np.linspace(-1, 1, 4)
    np.savetxt(
        folder / "curve.csv", np.transpose([x, x**3, x]), delimiter=";", header="x;cube;line"
    )
    np.save(folder / "x.npy", X)
    np.savez(folder / "both.npz", x=X, z=Z)
    io.mmwrite(folder / "z.mtx", sparse.coo_array(Z))

    def read(**tables):
        (tmp_path / "m.json").write_text(json.dumps(BASE | tables))
        return read_problem(tmp_path / "m.json")

    return read


def test_operators_and_pulses_from_files(read, tmp_path):
    pulse = {"kind": "sampled", **CURVE, "columns": ["x", "line"]}
    terms = [
        {"operator": "data/z.mtx"},
        {"operator": {"file": "data\\x.npy"}, "coefficient": pulse},
    ]
    observables = {"z": {"file": "data/both.npz", "key": "z"}}
    *problem, options = read(parameters={}, model=QUBIT | {"terms": terms}, observables=observables)
    x = np.linspace(-1, 1, 4)
    assert problem[0] == qcm.Hamiltonian(terms=[Z, (X, qcm.Sampled(x, x, "cubic"))])
    assert (options["observables"]["z"].toarray() == Z).all()
    qcm.propagate(*problem, **options, archive=tmp_path / "a.h5")
    assert qcm.load(tmp_path / "a.h5").model == problem[0]
    assert b"curve.csv" not in (tmp_path / "a.h5").read_bytes()


def test_potentials_and_states_from_tables(read):
    model = GRID | {"potential": CURVE, "drives": [{"profile": CURVE, "coefficient": "a*t"}]}
    x = np.linspace(-1, 1, 5)
    with pytest.warns(UserWarning, match="norm as a vector is 1.425.*used as it is"):
        problem = read(model=model, state=CURVE)
    assert problem.model.potential == pytest.approx(x**3) and problem.state == pytest.approx(x**3)
    assert problem.model.drives[0][0] == pytest.approx(x**3)
    state = read(model=model, state=CURVE | {"columns": [0, 1, 2], "normalize": True}).state
    assert state == pytest.approx((x**3 + 1j * x) / np.linalg.norm(x**3 + 1j * x))


def test_tables_without_times_or_places(read, tmp_path):
    (tmp_path / "v.txt").write_text("# dt = 7\n1\n2\n5\n")
    source = {"file": "v.txt", "interpolation": "linear"}
    spaced = source | {"step": "2/2", "start": -1}
    drives = [
        {"profile": spaced, "coefficient": {"kind": "sampled", **s}} for s in (spaced, source)
    ]
    model = read(parameters={}, model=GRID | {"drives": drives}, state={"eigenstate": 0}).model
    assert model.drives[0][0].tolist() == [1, 1.5, 2, 3.5, 5]
    assert [drive[1].times.tolist() for drive in model.drives] == [[-1, 0, 1], [0, 7, 14]]
    with pytest.raises(ValueError, match=r"potential: .*give step"):
        read(model=GRID | {"potential": source})


@pytest.mark.parametrize("kind", [np.array, sparse.coo_array])
@pytest.mark.parametrize("shape", [(2, 1), (1, 2)])
def test_a_state_from_matrix_market(read, tmp_path, kind, shape):
    io.mmwrite(tmp_path / "psi.mtx", kind(np.reshape([0.6, 0.8j], shape)))
    assert read(state={"file": "psi.mtx"}).state.tolist() == [0.6, 0.8j]


def test_a_state_that_lacks_its_first_cell(read, tmp_path):
    (tmp_path / "psi.txt").write_text("O.6\n0.8\n")
    with pytest.raises(ValueError, match=r"psi\.txt: expected 2 rows, got 1: line 1: 'O\.6'"):
        read(state={"file": "psi.txt"})


def test_parameters_wherever_a_coefficient_takes_them(read):
    parts = [
        "2*a*t",
        {"kind": "gaussian", "amplitude": "a", "width": "w"},
        {"kind": "bspline", "start": 0, "stop": 1, "values": "u"},
        {"kind": "expression", "text": "a*b", "params": {"b": "w"}},
    ]
    terms = [
        {"operator": X.tolist(), "coefficient": {"kind": "sum", "parts": parts}},
        [Z.tolist(), "w"],
    ]
    parameters = {"a": "pi", "w": {"value": 2, "lower": 1}, "u": {"value": 1, "count": 3}}
    model = read(parameters=parameters, model=QUBIT | {"terms": terms}).model
    assert model.parameters["w"] == qcm.Parameter("w", 2, 1)
    value = 2 * 3 * 0.5 + 3 * np.exp(-0.5 * (0.5 / 4) ** 2) + 5 + 3 * 4
    changed = model.with_parameters(a=3, w=4, u=[5, 5, 5])
    assert changed.matrix(0.5).toarray() == pytest.approx(value * X + 4 * Z)


def test_a_sweep_follows_eigenstates_and_the_energy(read):
    sweep, observables = {"a": [0, "sqrt(3)"]}, {"E": "energy"}
    *problem, options = read(sweep=sweep, state={"eigenstate": 0}, observables=observables)
    assert qcm.sweep(*problem, **options).expect["E"] == pytest.approx(
        np.array([[-1, -1], [-2, -2]])
    )


def test_every_point_counts_in_whether_a_state_follows(read):
    """H is the same at both ends of this sweep, and in its middle."""
    model = QUBIT | {"terms": [Z.tolist(), [X.tolist(), "sqrt(3)*sin(a)"]]}
    tables = {"model": model, "parameters": {"a": 0}}
    tables["sweep"] = {"a": {"start": 0, "stop": "2*pi", "count": 5}}
    *problem, options = read(**tables, state={"eigenstate": 0}, observables={"E": "energy"})
    assert qcm.sweep(*problem, **options).expect["E"][:, 0] == pytest.approx([-1, -2, -1, -2, -1])
    with pytest.raises(ValueError, match="p: it would differ"):
        read(**tables, observables={"p": {"eigenstate": 0}})


def test_a_gate_is_optimised(read):
    objective = {"kind": "infidelity", "target": {"level": [1, 0]}}
    model = QUBIT | {"terms": QUBIT["terms"][1:]}
    *problem, options = read(
        model=model, state={"level": [0, 1]}, optimize={"objective": objective}
    )
    assert qcm.optimize(*problem, **options).parameters["a"] == pytest.approx(np.pi / 2, abs=1e-6)


def test_the_energy_is_minimised(read):
    model = QUBIT | {"terms": [Z.tolist(), {"operator": X.tolist(), "coefficient": "a*(1 - t)"}]}
    optimize = {"objective": [{"kind": "expectation", "operator": "E", "weight": 2}]}
    *problem, options = read(model=model, optimize=optimize, observables={"E": "energy"})
    best = qcm.optimize(*problem, **options)
    energy = qcm.propagate(best.model, *problem[1:], observables={"E": best.model}).expect["E"][-1]
    assert best.value == pytest.approx(2 * energy, abs=1e-7) and energy < -0.5


PENALTY = {"objective": {"kind": "penalty", "name": "a"}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"parameters": {"a": 1, "b": 2}}, "parameters.b: no coefficient of the model names it"),
        ({"parameters": {"a": 1, "pi": 2}}, "parameters.pi: expected a name"),
        ({"parameters": {"a": {"value": 2, "upper": 1}}}, "parameters.a: .*outside its bounds"),
        (
            {"model": GRID | {"potential": "a*x"}},
            "the parameter 'a' can stand only in a coefficient",
        ),
        ({"model": GRID | {"potential": {"file": "data/curve.csv"}}}, "interpolation is missing"),
        ({"model": GRID | {"potential": CURVE, "x_max": 2}}, "covers -1 to 1, but the grid goes"),
        (
            {"model": GRID | {"potential": CURVE | {"file": "no.csv"}}},
            "potential: there is no file",
        ),
        ({"state": {"file": "data/curve.csv"}}, "line 2 has 3 numbers; choose"),
        ({"state": {"file": "data/x.npy", "columns": [0]}}, "columns does not apply"),
        ({"sweep": {"b": [1]}}, "sweep: unknown name 'b'"),
        ({"sweep": {"a": {"start": 0, "stop": 1, "count": 1}}}, "one value cannot go"),
        ({"sweep": {"a": 1}}, "sweep.a: expected a list"),
        ({"sweep": {"a": [1, 2]}, "observables": {"p": {"eigenstate": 0}}}, "p: it would differ"),
        ({"sweep": {"a": [1]}, "optimize": PENALTY}, "got both"),
        ({"sweep": {"a": [1]}, "options": {"store": "all"}}, "keeps no states"),
        ({"optimize": PENALTY | {"free": ["b"]}}, "optimize.free: unknown parameter 'b'"),
        ({"optimize": {"objective": {"kind": "fidelity"}}}, "did you mean 'infidelity'"),
        ({"optimize": {"objective": {"kind": "expectation", "operator": "energy"}}}, "'a' changes"),
    ],
)
def test_errors_name_the_key(read, tables, message):
    with pytest.raises(ValueError, match=f"m.json: .*{message}"):
        read(**tables)


def test_an_en_dash_is_a_minus(tmp_path):
    text = starter("hamiltonian").replace("excited", '"a–b"')
    (tmp_path / "plain.toml").write_text(text, "utf-8")
    dashed = text.replace("-0.", "–0.").replace('"sqrt(pi/2)"', '"–(−sqrt(pi/2))"')
    (tmp_path / "dashed.toml").write_text(dashed, "utf-8")
    plain, dashed = (read_problem(tmp_path / f"{name}.toml") for name in ("plain", "dashed"))
    assert dashed.model == plain.model and "a–b" in dashed.options["observables"]


def test_broken_json_is_called_that(tmp_path):
    (tmp_path / "m.json").write_text('{"model": {},\n "state": [1,]}')
    with pytest.raises(ValueError, match=r"not valid JSON: .*line 2"):
        read_problem(tmp_path / "m.json")


def test_a_table_is_not_stretched_with_the_grid(read):
    tables = {"parameters": {}, "model": GRID | {"potential": CURVE}, "state": {"eigenstate": 0}}
    assert read(**tables, sweep={"mass": [1, 2]}).options["over"] == {"mass": [1, 2]}
    with pytest.raises(ValueError, match=r"sweep\.x_max: it moves the grid"):
        read(**tables, sweep={"x_max": [0.5, 1]})


def test_a_search_says_that_eigenstates_stay_fixed(read):
    model = QUBIT | {"terms": [Z.tolist(), [X.tolist(), "a*t"]]}
    optimize = {"objective": {"kind": "infidelity", "target": {"eigenstate": 1}}}
    with pytest.warns(UserWarning, match="target: it stays .* 'a' changes H at t = 1") as caught:
        read(model=model, state={"eigenstate": 0}, optimize=optimize)
    assert len(caught) == 1
