"""What users see of models, results and progress, in a terminal and in a notebook."""

import sys
import warnings
from html.parser import HTMLParser
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

import qcm
import qcm.qutip
from qcm.engine.progress import Progress
from qcm.engine.summary import summary
from qcm.modelfile.problem import STARTERS, read_problem, starter
from tests.helpers import UP, X, Z

MARKUP = "<img src=x onerror=alert(1)> & $a$ </table>"
LOWER = np.array([[0, 1], [0, 0]])


class Table(HTMLParser):
    """The tags that a browser would see, and the text of each cell."""

    def __init__(self, value):
        super().__init__()
        self.tags, self.cells = set(), []
        self.feed(value._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, text):
        self.cells.append(text)

    def holds_as_text(self, text):
        own_tags = {"table", "caption", "tr", "th", "td", "code"}
        return self.tags == own_tags and any(text in cell for cell in self.cells)


def test_a_model_prints_as_a_sum_of_terms():
    pulse = qcm.Gaussian(qcm.Parameter("a", 0.5), 2)
    terms = [np.kron(Z, Z), (np.kron(X, X), "1 + cos(t)"), (np.eye(4), pulse), (np.eye(4), np.sin)]
    model = qcm.Lindblad(hamiltonian=terms, jumps=[(np.kron(LOWER, Z), "exp(-t)")], dims=(2, 2))
    total = "H0 + (1 + cos(t))·H1 + Gaussian(amplitude=a, center=2)·H2 + sin(t)·H3"
    assert repr(model) == f"<Lindblad of dimension 4 = 2 × 2: H(t) = {total}, with 1 jump>"
    assert str(model).splitlines() == [
        "Lindblad of dimension 4 = 2 × 2",
        f"  H(t)         {total}",
        *(f"  H{k}           4 × 4 matrix, 4 nonzero" for k in range(4)),
        "  jumps[0]     exp(-t)·<4 × 4 matrix, 2 nonzero>",
        "  parameter a  0.5",
    ]


@pytest.mark.parametrize("kind", STARTERS)
def test_every_kind_of_model_prints_briefly(tmp_path, kind):
    (path := tmp_path / "m.toml").write_text(starter(kind), "utf-8")
    model = read_problem(path).model
    assert repr(model).startswith(f"<{type(model).__name__} of dimension {model.dim}")
    assert "(t) = " in repr(model) and "\n" not in repr(model)
    assert len(str(model)) < 1000 and "array(" not in str(model)
    assert Table(model).holds_as_text(f"dimension {model.dim}")


def test_the_text_does_not_grow_with_the_model():
    pulse = qcm.Sampled(np.arange(1000), np.ones(1000), "linear")
    large = sparse.eye_array(500)
    model = qcm.Lindblad(hamiltonian=[(large, pulse)] * 30, jumps=[large] * 30)
    assert "(30 terms)" in repr(model) and "jumps[29]" in str(model) and len(str(model)) < 1000
    assert len(repr(sum(qcm.Cosine(omega=k) for k in range(1, 200)))) < 100


def test_a_small_coefficient_prints_as_python_that_rebuilds_it():
    envelope = qcm.Gaussian(qcm.Parameter("a", 1 / 3, lower=0), 2) + qcm.Piecewise([0, 1], [2j])
    pulse = envelope * qcm.Expression("cos(w*t)", {"w": 2}) * 0.1
    assert eval(repr(pulse), {name: getattr(qcm, name) for name in qcm.__all__}) == pulse
    assert str(pulse) == repr(pulse)


def results():
    model = qcm.Hamiltonian(terms=[Z, (X, qcm.Parameter(MARKUP, 0.5))])
    atom, named = qcm.Lindblad(hamiltonian=model, jumps=[LOWER]), {"observables": {MARKUP: Z}}
    return {
        "model": lambda: model,
        "run": lambda: qcm.propagate(model, UP, [0, 1], **named),
        "sweep": lambda: qcm.sweep(model, UP, [0, 1], {MARKUP: [1, 2]}, **named),
        "steady": lambda: qcm.steady_state(atom, **named),
        "trajectories": lambda: qcm.trajectories(atom, UP, [0, 1], 4, 1, **named),
        "search": lambda: qcm.optimize(model, UP, (0, 1), qcm.Infidelity([0, 1]), iterations=1),
    }


@pytest.mark.parametrize("kind", results())
def test_in_a_notebook_a_users_text_stays_text(kind):
    assert Table(results()[kind]()).holds_as_text(MARKUP)


def test_floquet_modes_and_comparisons_show_as_tables():
    assert Table(qcm.floquet([Z / 4], 1)).holds_as_text("[-0.25 0.25]")
    found = qcm.qutip.compare([Z, (X, "cos(t)")], UP, [0, 1])
    assert Table(found).holds_as_text(f"{found.distance:.1e}")


@pytest.mark.parametrize(("points", "is_coarse"), [(24, True), (600, False)])
def test_a_coarse_grid_is_named_in_every_summary(tmp_path, points, is_coarse):
    model = qcm.Schrodinger1D(x_min=-8, x_max=8, points=points, potential="x**2/2")
    qcm.propagate(model, model.gaussian(2, 1), np.linspace(0, 3, 7)).save(tmp_path / "run.h5")
    result = qcm.load(tmp_path / "run.h5")
    assert (result.grid_error > 0.1) == is_coarse
    for text in (repr(result), summary(result), result._repr_html_()):
        assert ("the grid is too coarse" in text) == is_coarse


def test_the_bar_has_a_label_and_the_simulated_time(capsys):
    with Progress(True, "propagate", np.array([4.0, 0, -4])) as bar:
        bar.show(0.25)
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith("propagate:  25%") and last.endswith("t = 2 of -4\n")


def test_a_run_labels_its_bar(capsys):
    qcm.propagate([Z, (X, "cos(t)")], UP, [1, 7], progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith("propagate: 100%") and "t = 7 of 7" in last


def test_a_notebook_without_widgets_gets_a_line_of_text_and_no_warning(monkeypatch, capsys):
    shell = SimpleNamespace(kernel=object(), config={"IPKernelApp": {}})
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    for name in ("tqdm.auto", "tqdm.autonotebook"):  # They warn only when they are imported.
        monkeypatch.delitem(sys.modules, name, raising=False)
    with warnings.catch_warnings(action="error"), Progress(True, "sweep") as bar:
        bar.show(0.5)
    assert "sweep:  50%" in capsys.readouterr().err


def test_a_vector_potential_prints_as_the_phase_of_a_hop():
    model = qcm.Schrodinger1D(x_min=0, x_max=2, points=5, vector_potential=qcm.Parameter("A", 1))
    assert "(1 − cos(0.5·A))·H1 + sin(0.5·A)·H2" in str(model)
