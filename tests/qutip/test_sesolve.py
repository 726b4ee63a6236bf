"""`qcm.qutip.sesolve` and the integrator, against QuTiP's own methods."""

import inspect
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import qutip

import qcm.qutip
from qcm.qutip import integrator, internals

pytestmark = pytest.mark.filterwarnings("ignore:.*(cython|pythonic|f\\(t, args\\)).*")

TIMES = np.linspace(0, 3, 31)
TIGHT = {"method": "vern9", "atol": 1e-13, "rtol": 1e-13, "max_step": 0.01, "nsteps": 10**6}
A = qutip.qeye(2) & qutip.destroy(3)
H0 = (qutip.sigmaz() & qutip.qeye(3)) + (qutip.sigmay() & qutip.num(3))
H1, PSI = A + A.dag(), qutip.rand_ket([2, 3], seed=1)
SAMPLES, ARGS = np.cos(2 * TIMES), {"w": 2}
WAVE = qutip.coefficient(lambda t, w: np.exp(1j * w * t), args=ARGS)

FORMS = {
    "Qobj": lambda: H0 + H1,
    "list of Qobj": lambda: [H0, H1],
    "keywords": lambda: [H0, [H1, lambda t, w: np.cos(w * t)]],
    "args dict": lambda: [H0, [H1, lambda t, args: np.cos(args["w"] * t)]],
    "one pair": lambda: [H1, lambda t: t],
    "string": lambda: [H0, [H1, "np.cos(w*t) + sin(t)**2"]],
    "string beyond arithmetic": lambda: [H0, [H1, "float(t)*w"]],
    "complex strings": lambda: [H0, [A, "exp(1j*w*t)"], [A.dag(), "conj(exp(1j*w*t))"]],
    "array": lambda: [H0, [H1, SAMPLES]],
    "held array": lambda: qutip.QobjEvo([H0, [H1, SAMPLES]], tlist=TIMES, order=0),
    "linear array": lambda: qutip.QobjEvo([H0, [H1, SAMPLES[:9]]], tlist=TIMES[4:13], order=1),
    "function": lambda: lambda t, w: H0 + np.cos(w * t) * H1,
    "function of args": lambda: lambda t, args: H0 + np.cos(args["w"] * t) * H1,
    "function in a list": lambda: [lambda t, w: np.cos(w * t) * H1, H0],
    "QobjEvo": lambda: qutip.QobjEvo([H0, [H1, "cos(w*t)"]], args={"w": 9}),
    "algebra": lambda: H0 + A * WAVE + (A * WAVE).dag() + (A * WAVE).dag() * (A * WAVE),
    "scaled function": lambda: 2 * qutip.QobjEvo(lambda t: t * H1) * H1 + H0,
    "mixed layers": lambda: [H0.to("dense"), [H1.to("dia"), "t"], [H0.to("csr"), "t*t"]],
}


def through_the_integrator(*problem, options=None, **rest):
    return qutip.sesolve(*problem, **rest, options={"method": "qcm", **(options or {})})


BOTH = pytest.mark.parametrize("solve", [qcm.qutip.sesolve, through_the_integrator])


def gap(a, b):
    return max((x - y).norm() for x, y in zip(a, b, strict=True))


@BOTH
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_h(solve, form):
    ours = solve(FORMS[form](), PSI, TIMES, args=ARGS)
    theirs = qutip.sesolve(FORMS[form](), PSI, TIMES, args=ARGS, options=TIGHT)
    assert isinstance(ours, qutip.Result)
    assert gap(ours.states, theirs.states) < 1e-7


def test_the_signature_is_qutips():
    ours, theirs = (inspect.signature(f).parameters for f in (qcm.qutip.sesolve, qutip.sesolve))
    assert list(ours) == [name for name in theirs if not name.startswith(("_", "kwargs"))]


@BOTH
@pytest.mark.parametrize("state", [PSI, qutip.qeye([2, 3]), 2 * PSI], ids=["ket", "U", "long"])
@pytest.mark.parametrize(
    "e_ops",
    [H0, [H0, A], {"a": A, "t": lambda t, state: t * state.norm()}, [qutip.QobjEvo([H0, "t"])]],
)
def test_e_ops(solve, state, e_ops):
    h = [H0, [H1, "cos(t)"]]
    ours = solve(h, state, TIMES, e_ops=e_ops, options={"store_final_state": True})
    theirs = qutip.sesolve(
        h, state, TIMES, e_ops=e_ops, options=TIGHT | {"store_final_state": True}
    )
    assert list(ours.e_data) == list(theirs.e_data)
    assert (ours.states, list(ours.times)) == ([], list(TIMES))
    assert gap([ours.final_state], [theirs.final_state]) < 1e-7
    for mine, expected in zip(ours.expect, theirs.expect, strict=True):
        assert mine.dtype == expected.dtype
        assert mine == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("options", [{"order": 5}, {"method": "adams"}, {"min_step": 1e-3}])
def test_an_option_is_refused_by_name(options):
    with pytest.raises(ValueError, match=f"cannot honour.*{next(iter(options))}"):
        qcm.qutip.sesolve(H0, PSI, TIMES, options=options)


def test_tolerances_and_methods():
    h = [H0, [H1, "cos(t)"]]
    stats = qcm.qutip.sesolve(h, PSI, [0, 30], options={"rtol": 1e-4, "method": "cay5_4"}).stats
    assert stats["method"] == "cay5_4"
    assert 1e-6 < stats["error_estimate"] < 1e-4


@BOTH
@pytest.mark.parametrize("normalise", [False, True])
def test_loss(solve, normalise):
    h = [H0, [A.dag() * A, lambda t: -0.5j * max(t - 1, 0) ** 2]]
    options = {"normalize_output": normalise}
    theirs = qutip.sesolve(h, PSI, TIMES, options=TIGHT | options)
    assert gap(solve(h, PSI, TIMES, options=options).states, theirs.states) < 1e-7


def test_loss_says_that_it_is_not_renormalised():
    with pytest.warns(qcm.DriftWarning, match="normalize_output"):
        qcm.qutip.sesolve(H0 - 1j * A.dag() * A, PSI, TIMES)


@BOTH
def test_feedback_is_refused(solve):
    args = {"state": qutip.SESolver.StateFeedback(PSI)}
    with pytest.raises(ValueError, match="feedback"):
        solve([H0, [H1, lambda t, state: state.norm()]], PSI, TIMES, args=args)


def agrees(solve, h, state=PSI, e_ops=(H0,), **rest):
    ours = solve(h, state, TIMES, e_ops=list(e_ops), **rest)
    theirs = qutip.sesolve(h, state, TIMES, e_ops=list(e_ops), options=TIGHT, **rest)
    return all(
        a.dtype == b.dtype and np.allclose(a, b, rtol=0, atol=1e-6)
        for a, b in zip(ours.expect, theirs.expect, strict=True)
    )


@BOTH
@pytest.mark.parametrize(
    "text", ["(t > 1) and 0.3", "e*np.e**(-t)", "abs((t - 1)**0.5)", "(sin(t) > 0.5) + (t > 1)"]
)
def test_strings_that_qcm_would_read_otherwise(solve, text):
    assert agrees(solve, [[H1, text]], args={"e": 0.3})


@pytest.mark.parametrize("text", ["sech(t)", "0 if t < 0 else 2/(e**t + e**-t)", "np.sech(t)"])
def test_a_string_that_only_qcm_can_read(text):
    with pytest.warns(UserWarning, match="QuTiP cannot evaluate"):
        result = qcm.qutip.sesolve([qutip.sigmax(), text], qutip.basis(2, 0), [0, 3])
    assert result.final_state[0, 0] == pytest.approx(1 / np.cosh(3), abs=1e-8)


def test_the_dict_style():
    def operator(t, values):
        return values["w"] * t * H1

    with qutip.CoreOptions(function_coefficient_style="dict"):
        assert agrees(qcm.qutip.sesolve, [H0, [H1, "0.3*t"], operator], args=ARGS)
        assert qcm.qutip.compare([(H1, "t"), lambda t: t * H0], PSI, TIMES).distance < 1e-7
    assert agrees(qcm.qutip.sesolve, qutip.QobjEvo(operator, ARGS, function_style="dict"))


@BOTH
def test_restricted_excitations(solve):
    a, b = qutip.enr_destroy([3, 3], 2)
    hop, state = a.dag() * b + b.dag() * a, qutip.enr_fock([3, 3], 2, [1, 0])
    assert agrees(solve, [[hop, "t"], lambda t: t * a.dag() * a], state, [a.dag() * a])
    assert qutip.expect(a.dag() * a, solve(hop, state, [0, 1]).final_state) == pytest.approx(
        np.cos(1) ** 2
    )
    assert qcm.qutip.compare(hop, state, TIMES).distance < 1e-7


def test_qutip_decides_what_is_real():
    parity = (1j * np.pi * qutip.num(200)).expm()
    assert agrees(qcm.qutip.sesolve, qutip.num(200) / 200, qutip.basis(200, 1), [parity])
    with qutip.CoreOptions(auto_real_casting=False):
        assert agrees(qcm.qutip.sesolve, H1)


def test_callbacks_run_once_and_in_order_though_loss_shows_late():
    a, seen, times = qutip.destroy(40), [], np.linspace(0, 40, 401)
    drive, loss = a + a.dag(), -0.1j * qutip.num(40)
    e_ops = [lambda t, _: seen.append(("a", t)), lambda t, _: seen.append(("b", t)), a.dag() * a]
    result = qcm.qutip.sesolve(
        lambda t: drive + (30 < t < 31) * loss,
        qutip.basis(40, 0),
        times,
        e_ops=e_ops,
        options={"normalize_output": False},
    )
    assert seen == [(name, t) for t in times for name in "ab"]
    final = (-9j * drive).expm() * (-1j * (drive + loss)).expm() * (-30j * drive).expm()
    assert len(result.expect[2]) == len(times)
    assert result.expect[2][-1] == pytest.approx(
        qutip.expect(a.dag() * a, final * qutip.basis(40, 0)), abs=1e-6
    )


def test_stats_have_qutips_keys():
    ours, theirs = (solve(H0, PSI, TIMES).stats for solve in (qcm.qutip.sesolve, qutip.sesolve))
    assert {*theirs, "steps", "error_estimate"} <= set(ours)


def test_other_dims_warn():
    with pytest.warns(UserWarning, match=r"psi0 has dims \[6\] and H has \[2, 3\]"):
        flat = qcm.qutip.sesolve(H0, qutip.Qobj(PSI.full()), [0, 1])
    assert np.allclose(flat.final_state.full(), ((-1j * H0).expm() * PSI).full())
    with pytest.warns(UserWarning, match=r"e_ops\[0\] has dims \[6\]"):
        qcm.qutip.sesolve(H0, PSI, [0, 1], e_ops=qutip.num(6))


def test_positions_are_those_of_the_installed_qutip(monkeypatch):
    problem = [[qutip.sigmax(), "w"]], qutip.basis(2, 0), [0, 1], [qutip.sigmaz()], ARGS
    monkeypatch.setattr(qutip, "sesolve", lambda H, psi0, tlist, _e_ops, _args, *, e_ops: None)
    assert qcm.qutip.sesolve(*problem).expect[0][-1] == pytest.approx(np.cos(4))
    with pytest.raises(TypeError, match="multiple values"):
        qcm.qutip.sesolve(*problem, args=ARGS)
    monkeypatch.setattr(qutip, "sesolve", lambda H, psi0, tlist, *, e_ops: None)
    with pytest.raises(TypeError, match="positional"):
        qcm.qutip.sesolve(*problem)


@pytest.mark.parametrize("kind", [qutip.SESolver, qutip.MESolver])
@pytest.mark.parametrize(
    "option", [{"atol": 1e-2}, {"rtol": 1e-2}, {"period": 1}, {"resolution": 0.5}]
)
def test_none_restores_the_default_of_an_option(kind, option):
    h = qutip.QobjEvo([H0, [H1, lambda t: np.cos(2 * t)]])
    expected = kind(h, options={"method": "qcm"}).run(PSI, [0, 5]).final_state
    by_item, by_setter = (kind(h, options={"method": "qcm"} | option) for _ in range(2))
    by_item.options[next(iter(option))] = None
    by_setter.options = dict.fromkeys(option)
    for solver in by_item, by_setter:
        assert np.array_equal(solver.run(PSI, [0, 5]).final_state.full(), expected.full())


def test_new_args_and_a_reused_buffer():
    h = qutip.QobjEvo([H0, [H1, lambda t, w: np.cos(w * t)]], args=ARGS)
    solvers = [qutip.SESolver(h.copy(), options=options) for options in ({"method": "qcm"}, TIGHT)]
    for solver in solvers:
        state = PSI.copy()
        solver.start(state, 0)
        state.data.as_ndarray()[:] *= solver is solvers[1]
    for t, args in [(1, None), (1, None), (2, {"w": 5}), (2.5, None)]:
        assert gap(*([solver.step(t, args=args)] for solver in solvers)) < 1e-7


def test_two_driven_spins():
    one = [qutip.sigmaz() & qutip.qeye(2), qutip.sigmax() & qutip.qeye(2)]
    both = [h + h.permute([1, 0]) for h in one]
    h = qutip.QobjEvo([both[0], [both[1], "2*cos(3*t)"]])
    u = qutip.propagator(h, 10, options={"method": "qcm"})
    assert np.linalg.norm((u.dag() * u).full() - np.eye(4), 2) < 1e-13
    assert (u - qutip.propagator(h, 10, options=TIGHT)).norm() < 1e-7


def test_a_propagator_restarts_anywhere():
    h = qutip.QobjEvo([H0, [H1, "cos(t)"]])
    ours = qutip.Propagator(h, options={"method": "qcm"})
    for t, start in [(2, 0), (1, 0), (-1, 0), (0.5, 1.5)]:
        assert np.linalg.norm(ours(t, start).full() - qcm.propagator(h, (start, t))) < 1e-7


def test_floquet():
    h = qutip.QobjEvo([H0, [H1, "cos(2*t)"]])
    ours, theirs = (qutip.FloquetBasis(h, np.pi, options=o) for o in ({"method": "qcm"}, TIGHT))
    assert ours.e_quasi == pytest.approx(theirs.e_quasi, abs=1e-7)


def test_an_unsupported_version_warns(monkeypatch):
    monkeypatch.setattr(internals.Integrator, "rhs_format", "callable", raising=False)
    with pytest.warns(UserWarning, match="cannot register"):
        integrator.register()
    assert qcm.qutip.sesolve(H0, PSI, TIMES).final_state.norm() == pytest.approx(1)


def test_qutips_own_tests(tmp_path):
    folder = Path(qutip.__file__).parent / "tests" / "solver"
    files = [folder / "test_sesolve.py", folder / "test_integrator.py"]
    command = [sys.executable, "-m", "pytest", *files, "-p", "qcm.qutip", "-k", "qcm", "-q"]
    (tmp_path / "pytest.ini").touch()
    run = subprocess.run([*command, "-c", "pytest.ini"], cwd=tmp_path, capture_output=True)
    assert run.returncode == 0, run.stdout.decode()
