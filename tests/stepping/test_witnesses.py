"""Each rule of step control that the survey seldom needs has a problem that does need it."""

import math

import pytest

from benchmarks import ablation
from benchmarks.witnesses import WITNESSES


@pytest.mark.parametrize("rule", [rule for rule in WITNESSES if rule not in ablation.ECONOMIES])
def test_without_a_guard_tol_is_silently_missed(rule):
    witness = WITNESSES[rule]()
    guarded, _ = ablation._run(witness, [], math.inf)
    assert guarded.error <= guarded.tol
    assert not guarded.warned
    unguarded, _ = ablation._run(witness, ablation.GUARDS[rule], math.inf)
    assert unguarded.is_violation


@pytest.mark.parametrize("rule", [rule for rule in WITNESSES if rule in ablation.ECONOMIES])
def test_without_a_tuning_rule_the_work_doubles(rule):
    witness = WITNESSES[rule]()
    tuned, work = ablation._run(witness, [], math.inf)
    assert tuned.error <= tuned.tol
    assert not tuned.warned
    # The run is given up once it has passed the limit, or if qcm refuses it.
    untuned, _ = ablation._run(witness, ablation.ECONOMIES[rule], 2 * work)
    assert untuned is None
