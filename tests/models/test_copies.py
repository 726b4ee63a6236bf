"""However pydantic copies or constructs a model, its equation is that of its fields."""

import copy

import numpy as np
import pytest

import qcm
from tests.helpers import UP, X

FIELDS = {"x_min": -1, "x_max": 1, "points": 5}
WAYS = {
    "model_copy": lambda old, new: old.model_copy(update=new),
    "deep model_copy": lambda old, new: old.model_copy(update=new, deep=True),
    "copy": lambda old, new: old.copy(update=new),
    "deep copy": lambda old, new: old.copy(update=new, deep=True),
    "dict": lambda old, new: type(old)(**dict(old) | new),
    "model_dump": lambda old, new: type(old).model_validate(old.model_dump() | new),
    "model_construct": lambda old, new: type(old).model_construct(**dict(old) | new),
    "construct": lambda old, new: type(old).construct(**dict(old) | new),
}
if hasattr(copy, "replace") and hasattr(qcm.Schrodinger1D, "__replace__"):
    WAYS["replace"] = lambda old, new: copy.replace(old, **new)

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_nothing_of_the_old_model_is_left(way):
    old, change = qcm.Schrodinger1D(**FIELDS), {"x_max": 3, "drives": [("x", "t")]}
    assert old.x[-1] == 1
    models = way(old, change), qcm.Schrodinger1D(**FIELDS | change)
    assert models[0] == models[1] and models[0].x[-1] == 3
    assert np.array_equal(*(qcm.propagator(model, (0, 1), dt=0.1) for model in models))
    with pytest.raises(ValueError, match="x_min < x_max"):
        way(old, {"x_max": -2})


def test_a_field_that_is_left_out_takes_its_default():
    model = qcm.RosenZener(k=2, v0=3)
    assert model.copy(exclude={"v0"}) == model.copy(include={"k"}) == qcm.RosenZener(k=2)


def test_a_copied_coefficient():
    changed = qcm.Expression("2*t").copy(update=dict(qcm.Expression("t")))
    final = qcm.propagate([(X, changed)], UP, [0, 1]).final_state
    assert final[0] == pytest.approx(np.cos(0.5))


def test_a_deep_copy_calls_its_own_function():
    class Ramp:
        slope = 1

        def __call__(self, x, t):
            return self.slope * x * t

    model = qcm.Schrodinger1D(**FIELDS, potential=Ramp())
    twin = copy.deepcopy(model)
    before = qcm.propagator(twin, (0, 1), dt=0.1)
    model.potential.slope = 5
    assert np.array_equal(qcm.propagator(twin, (0, 1), dt=0.1), before)
