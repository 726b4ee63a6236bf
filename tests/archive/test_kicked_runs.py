"""Kicks in archives and in model files."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import qcm
from qcm.modelfile.problem import read_problem
from tests.archive.test_streaming import TIMES, path, short_legs, stop  # noqa: F401
from tests.helpers import UP, X, Y, Z, distance
from tests.modelfile.test_modelfile import VALUES, attempt, places

SAMPLES = Path(__file__).parent.parent / "data/format-3"


def exact():
    """The states of the samples."""
    kicks = {0.5 * n: 0.7 * X for n in range(1, 13)} | {0.7: 0.2 * Y, np.pi: -np.pi / 4 * Y}
    state, t, states = UP, 0, []
    for end in sorted({*TIMES, *kicks}):
        state, t = expm(-1j * kicks.get(end, 0 * X)) @ expm(-1j * (end - t) * Z) @ state, end
        states += [state] * (end in TIMES)
    return np.array(states)


def test_the_samples_open_and_resume(tmp_path):
    *problem, options = read_problem(SAMPLES / "kicks.toml")
    stopped = shutil.copy(SAMPLES / "stopped-kicks.h5", tmp_path)
    assert 1 < len(qcm.load(stopped).drift) < len(TIMES)
    fresh = qcm.propagate(*problem, **options)
    for result in (fresh, qcm.load(SAMPLES / "kicks.h5"), qcm.resume(stopped)):
        assert distance(result.states, exact()) < 1e-13
        assert result.model == problem[0]


@pytest.mark.parametrize("options", [{}, {"dt": 0.02}, {"method": "cf4"}])
@pytest.mark.parametrize("way", [1, -1])
def test_no_checkpoint_loses_a_kick_or_repeats_one(tmp_path, way, options):
    model, states = read_problem(SAMPLES / "kicks.toml")[0], exact()[:7][::way]
    for after in range(1, 6 if options else 3):
        stop(file := tmp_path / f"{after}.h5", model, states[0], TIMES[:7][::way], after, **options)
        assert distance(qcm.resume(file).states, states) < 1e-8


def test_a_function_that_scales_the_kicks_must_be_the_same(path):  # noqa: F811
    def model(rate):
        return [Z, (X, qcm.Kicks(TIMES, 1) * (lambda t: np.exp(-rate * t)))]

    stop(path, model(1))
    with pytest.raises(ValueError, match="not the same"):
        qcm.resume(path, model(2))
    whole = qcm.propagate(model(1), UP, TIMES)
    assert distance(qcm.resume(path, model(1)).states, whole.states) < 1e-13


@settings(max_examples=80)
@given(data=st.data())
def test_any_value_at_any_key(tmp_path_factory, data):
    def read(text):
        (file := tmp_path_factory.getbasetemp() / "m.toml").write_text(text)
        return read_problem(file)

    tables = tomllib.loads((SAMPLES / "kicks.toml").read_text())
    found = [
        place for term in tables["model"]["terms"][1:] for place in places(term["coefficient"])
    ]
    table, key = found[data.draw(st.integers(0, len(found) - 1))]
    table[key] = data.draw(VALUES)
    attempt(read, json.dumps(tables))
