"""A bad field is named, with what was expected and what came, in an error that handlers catch."""

import json
import pickle

import numpy as np
import pydantic
import pytest

import qcm
from tests.helpers import X

GRID = {"x_min": -5, "x_max": 5, "points": 16}


def line(**fields):
    return lambda: qcm.Schrodinger1D(**GRID | fields)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (line(points=1), "points: expected a number greater than or equal to 2, got 1"),
        (line(boundary="x"), "boundary: expected 'dirichlet' or 'periodic', got 'x'"),
        (line(mas=2), "mas: no such field; did you mean 'mass'?"),
        (line(mass=np.nan), "mass: expected finite numbers, not NaN or infinity; got nan"),
        (line(absorber=3), "absorber: expected an instance of Absorber, got 3"),
        (line(drives="x"), "drives: expected a list, got 'x'"),
        (
            line(drives=["x*t"]),
            "drives[0]: expected a pair (profile, coefficient), "
            """as in drives=[("x", "cos(t)")], got 'x*t'""",
        ),
        (
            lambda: delattr(qcm.RosenZener(), "k"),
            "k: it is frozen; model_copy(update={...}) makes a copy with other fields",
        ),
        (line(drives=[("x",)]), "drives[0][1]: missing from ('x',)"),
        (
            line(absorber={"width": -1, "strength": 1}),
            "absorber.width: expected a number greater than 0, got -1",
        ),
        (lambda: qcm.Schrodinger1D(x_min=0, x_max=1), "points: missing; it has no default"),
        (
            lambda: qcm.propagate([X, np.eye(3)], [1, 0], [0, 1]),
            "term 1: expected shape (2, 2) like the others, got (3, 3)",
        ),
        (
            lambda: qcm.Hamiltonian(terms=[X], hermitian=np.ones((40, 40))),
            "hermitian: expected True or False, got <40 × 40 values from 1 to 1>",
        ),
        (
            lambda: qcm.Sampled([1, 0], [1, 2], "hold"),
            "times: expected at least two times, strictly rising; got [1, 0]",
        ),
        (
            lambda: setattr(qcm.RosenZener(), "k", 3),
            "k: it is frozen; model_copy(update={...}) makes a copy with other fields",
        ),
    ],
)
def test_the_message(build, message):
    with pytest.raises(pydantic.ValidationError) as caught:
        build()
    assert str(caught.value) == f"{caught.value.title}: {message}"
    assert "pydantic" not in repr(caught.value)
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)
    assert caught.value.__suppress_context__  # The traceback does not show pydantic's own text.


def test_handlers_of_pydantics_error_find_all_that_they_did():
    with pytest.raises(ValueError) as caught:
        line(points=1, x_max=[1, 2])()
    error, original = caught.value, caught.value.__context__
    assert type(original) is pydantic.ValidationError and isinstance(error, type(original))
    assert error.errors() == original.errors() and error.json() == original.json()
    assert (error.title, error.error_count()) == ("Schrodinger1D", 2)
    assert [fault["loc"] for fault in json.loads(error.json())] == [["x_max"], ["points"]]
    assert str(pickle.loads(pickle.dumps(error))) == str(error)


def test_many_faults_make_a_short_message():
    with pytest.raises(ValueError) as caught:
        line(drives=[("x", [])] * 100)()
    assert len(str(caught.value).splitlines()) == 6 and str(caught.value).endswith("and 95 more")


def test_a_model_inside_a_users_pydantic_model():
    class Experiment(pydantic.BaseModel):
        pulse: qcm.Gaussian

    with pytest.raises(pydantic.ValidationError) as caught:
        Experiment(pulse={"width": -1})
    assert caught.value.errors()[0]["loc"] == ("pulse", "width")


def test_fields_by_position_are_answered_with_an_example():
    with pytest.raises(TypeError, match=r"as in Hamiltonian\(terms=...\); got 1 by position"):
        qcm.Hamiltonian([X])


def test_a_duration_in_the_place_of_the_times():
    with pytest.raises(ValueError, match=r"times: expected .* got the single number 10$"):
        qcm.propagate([X], [1, 0], 10)
