"""Every method, named or only proposed to `auto`, through the interface of `Method`."""

import dataclasses
from contextlib import suppress

import numpy as np
import pytest

import qcm
from qcm.linalg.products.adjoints import Cotangent
from qcm.methods import registry
from qcm.methods.base import Local, Mode, Situation
from qcm.stepping.attempt import Attempt
from qcm.stepping.flow import Flow
from qcm.stepping.options import Options
from qcm.stepping.sections import Sections
from tests.helpers import integrate, random_hermitian, spin_terms

SPAN, TOL = 0.8, 1e-6


def models(drive):
    a, b, down = random_hermitian(6, 1) / 3, random_hermitian(6, 2) / 3, np.eye(6, k=1)
    bonds, along_x, _ = spin_terms(4)
    ring = {"x_min": -4, "x_max": 4, "points": 12, "boundary": "periodic", "accuracy": "spectral"}
    return {
        "closed": qcm.Hamiltonian(terms=[a, (b, drive)]),
        "lossy": qcm.Hamiltonian(terms=[a - 0.3j * down.T @ down, (b, drive)], hermitian=False),
        "spins": qcm.Hamiltonian(terms=[bonds / 3, (along_x / 3, drive)]),
        "open": qcm.Lindblad(hamiltonian=[a[:3, :3], (b[:3, :3], drive)], jumps=[down[:3, :3] / 2]),
        "spectral": qcm.Schrodinger1D(
            **ring, mass=9, potential="cos(x)", drives=[("sin(x)", drive)]
        ),
    }


def cases():
    """Each method with the first model that it serves, under a constant or a varying drive."""
    found = {}
    for is_constant, drive in (False, qcm.Cosine(1, 2)), (True, qcm.Parameter("c", 0.7)):
        for kind, model in models(drive).items():
            flow = Flow(model._system, model._space(None), 1, None)
            sizes = model._system.operators.norms
            situation = Situation(model._system, TOL, is_constant, flow.snapshot(0), sizes, SPAN)
            candidates = registry.candidates("auto", situation)
            for family in registry.FAMILIES:
                candidates += family.discover(situation, 1e12, 0.1) if family.discover else []
            methods = [candidate.method for candidate in candidates]
            methods += (
                registry.exact_methods(1e-14)
                if is_constant
                else map(registry.method_for, registry.NAMES)
            )
            for method in methods:
                with suppress(ValueError):
                    name = f"{method.name}-{method.check}-{getattr(method, 'kind', None)}"
                    method.cost(flow.snapshot(0), 0.1)
                    found.setdefault(name, pytest.param(method, model, id=f"{method.name}-{kind}"))
    return list(found.values())


CASES = cases()


def window_of(method, model, steps):
    equation = model._system
    flow = Flow(equation, model._space(None), 1, None)
    section = Sections(equation, np.array([0, SPAN]), Options(tol=TOL), SPAN).starting_at(0.0)
    window = section.mesh.window(
        section.mesh.place(0.0), SPAN / steps, 99, 9, np.inf, False, method
    )
    x = np.exp(1j * np.arange(equation.dim))[None] / equation.dim**0.5
    return Attempt(flow, method, window, 1.0), section, x


def test_every_family_is_among_the_cases():
    files = {type(case.values[0]).__module__.rpartition(".")[2] for case in CASES}
    assert files == set(registry._FILES)


@pytest.mark.parametrize(("method", "model"), CASES)
class TestEveryMethod:
    def test_it_is_immutable(self, method, model):
        with pytest.raises(dataclasses.FrozenInstanceError):
            method.order = 1

    def test_its_offer_keeps_to_the_step_and_has_a_price(self, method, model):
        attempt, _, x = window_of(method, model, 4)
        step, cost = method.offer(Local(attempt.snapshot, x, 1.0, TOL), 0.2)
        assert 0 < step <= min(0.2, method.stable_step(attempt.snapshot)) and 0 < cost < np.inf

    def test_its_estimate_bounds_its_error_and_falls_with_its_order(self, method, model):
        estimates = []
        for steps in 4, 8:
            attempt, section, x = window_of(method, model, steps)
            trial = attempt.run(x, attempt.flow.space.error_norm(x), TOL, section)
            order = (
                np.arange(x.size).reshape(model.dim, -1).T.ravel()
            )  # `generator` stacks columns.
            exact = integrate(model.generator, x[0, order], [0, SPAN])[-1, order]
            assert np.linalg.norm(trial.end[0] - exact) <= trial.errors.total + 1e-12
            assert trial.solver
            estimates.append(trial.errors.truncation)
        assert estimates[1] <= max(estimates[0] / 2 ** (min(method.order, 6) - 1), 1e-13)

    def test_its_adjoint_gives_the_derivatives_of_its_steps(self, method, model):
        attempt, _, x = window_of(method, model, 2)
        (steps, family, rates, _), adjoint = attempt.samples, x.conj() * np.arange(x.size)

        def end(rates):
            return method.run(family, x, rates, steps.sizes, steps.stops, Mode()).frames[-1]

        back = Cotangent(x, end(rates), adjoint, (1,), None, Mode().cut, None)
        try:
            slopes = method.pull_back(family, rates, steps.sizes, back).slopes
        except ValueError as error:
            assert f"{method.name} has no gradient" in str(error)
            return
        change = np.zeros_like(rates)
        change[:, 1] = 1e-5 * np.cos(np.arange(change[:, 1].size)).reshape(len(rates), -1)
        difference = np.vdot(adjoint, end(rates + change) - end(rates - change)).real / 2
        assert (slopes * change).sum() == pytest.approx(difference, rel=1e-6)
