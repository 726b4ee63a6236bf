"""`mcsolve`, with QuTiP's signature and QuTiP's result."""

import math
import time
from collections.abc import Generator
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import qutip
from numpy.random import SeedSequence

from qcm.alerts import warn
from qcm.archive.samples import Sample
from qcm.arrays import Array
from qcm.engine.run import read_times
from qcm.equations.conservation import NotHermitianError
from qcm.jumps.blocks import Blocks
from qcm.jumps.ensemble import RARE, Ensemble
from qcm.jumps.run import DEFAULT_TOL, check_bias
from qcm.jumps.unravelling import read_start
from qcm.linalg.kernels import threads
from qcm.models.lindblad import Lindblad
from qcm.qutip.internals import set_final_state, set_state_sums
from qcm.qutip.master import mesolve
from qcm.qutip.results import typed_as_by_qutip
from qcm.qutip.settings import options_from
from qcm.qutip.solve import read_options, with_expressions, with_qutips_positions
from qcm.qutip.unravel import model_of

_OWN_OPTIONS: dict[str, Any] = {
    "keep_runs_results": False,
    "improved_sampling": False,
    "map": "parallel",
    "num_cpus": None,
    "bitgenerator": None,
    # These tune QuTiP's search for the time of a jump. qcm's is finer than any of them asks.
    **dict.fromkeys(("norm_steps", "norm_t_tol", "norm_tol", "norm_min_step", "mc_corr_eps")),
}
_KETS = "kets"  # the name of the observable that is the state itself
_NEVER = 1e-12  # a chance of no jump for which improved sampling keeps no trajectory
_FIRST_ROUND, _LARGEST_ROUND = 64, 2**14  # trajectories, where a run may end early


@with_qutips_positions
def mcsolve(
    H: Any,
    state: Any,
    tlist: Any,
    c_ops: Any = (),
    *,
    e_ops: Any = None,
    ntraj: int = 500,
    args: dict[str, Any] | None = None,
    options: dict[str, Any] | None = None,
    seeds: Any = None,
    target_tol: Any = None,
    timeout: float | None = None,
) -> Any:
    """`qutip.mcsolve` on qcm's engine; it returns a `qutip.McResult`.

    Args:
        H: a Hamiltonian, or a Liouvillian in Lindblad's form, whose own jumps are not recorded.
        state: a ket, or a density matrix, among whose eigenvectors the trajectories are shared.
        tlist: the output times, rising, with the start first.
        c_ops: collapse operators, each a fixed one times a coefficient. With none, it is `mesolve`.
        ntraj: the most trajectories.
        seeds: a number or a `SeedSequence`, or a list with one for each trajectory, such as an
            earlier result's. They give other trajectories than in QuTiP.
        target_tol: the standard error of the `e_ops` at which to stop, as in QuTiP.
        timeout: the seconds after which to stop.
        e_ops, args, options: as for `sesolve`, but the tolerance is 1e-6 by default. There are also
            "keep_runs_results", "improved_sampling", "bitgenerator", "map" and "num_cpus". All
            cores are used unless "map" is "serial".
    """
    started, args, given = time.perf_counter(), args or {}, dict(options or {})
    own = {name: given.pop(name, default) for name, default in _OWN_OPTIONS.items()}
    c_ops = [] if c_ops is None else c_ops if isinstance(c_ops, list | tuple) else [c_ops]
    if not c_ops:
        return mesolve(H, state, tlist, e_ops=e_ops, args=args, options=given)
    if not isinstance(state, qutip.Qobj):
        raise TypeError(f"state: expected a Qobj, got {type(state).__name__}")
    if isinstance(ntraj, bool) or not isinstance(ntraj, int | np.integer):
        raise TypeError(f"ntraj: expected a whole number, got {ntraj!r:.80}")
    if ntraj < 1:
        raise ValueError(f"ntraj: expected at least 1, got {ntraj}")
    if own["map"] not in ("serial", "parallel", "loky"):
        raise ValueError(f"options: qcm cannot honour map={own['map']!r}; leave it out")
    options, times = read_options(given) | own, read_times(tlist)
    H, *c_ops = (qutip.QobjEvo(with_expressions(o, args), args, tlist=tlist) for o in (H, *c_ops))
    state = qutip.vector_to_operator(state) if state.isoperket else state
    job = _Job(state, times, e_ops, options, len(c_ops), H.issuper)
    job.result.add_end_condition(ntraj, target_tol)
    deadline = started + (math.inf if timeout is None else timeout)
    may_end_early = target_tol is not None or timeout is not None
    try:
        parts = job.parts(model_of(H, c_ops, times, True), ntraj)
    except NotHermitianError:
        parts = job.parts(model_of(H, c_ops, times, False), ntraj)
    if len(parts) > 1 and target_tol is not None:
        raise ValueError("target_tol: it needs a pure state, as in QuTiP")
    prepared, cores = time.perf_counter(), 1 if own["map"] == "serial" else own["num_cpus"]
    with threads.granting(cores) if cores else nullcontext():
        job.run(parts, _Seeds(seeds, ntraj), ntraj, deadline, may_end_early)
    job.result.stats["preparation time"] = prepared - started
    job.result.stats["run time"] = time.perf_counter() - prepared
    return job.result


class _Seeds:
    """Hands out a `SeedSequence` for each trajectory, as QuTiP does."""

    def __init__(self, given: Any, ntraj: int) -> None:
        def sequence(seed: Any) -> SeedSequence:
            return seed if isinstance(seed, SeedSequence) else SeedSequence(seed)

        self._listed = list(map(sequence, given)) if isinstance(given, list | tuple) else None
        self._parent = sequence(given if self._listed is None else 0)
        if self._listed is not None and len(self._listed) < ntraj:
            raise ValueError(f"seeds: expected one for each of {ntraj}, got {len(self._listed)}")

    def take(self, count: int) -> list[SeedSequence]:
        if self._listed is None:
            return self._parent.spawn(count)
        taken, self._listed = self._listed[:count], self._listed[count:]
        return taken


class _Part(NamedTuple):
    """The trajectories from one pure state."""

    ensemble: Ensemble
    weight: float
    size: int


def _ket(t: float, ket: Array) -> Array:
    return ket


class _Job:
    """Fills an `McResult`, which then does its own statistics."""

    def __init__(
        self,
        state: Any,
        times: Array,
        e_ops: Any,
        options: dict[str, Any],
        channels: int,
        as_matrices: bool,
    ) -> None:
        self._state, self._times, self._e_ops, self._options = state, times, e_ops, options
        self._channels, self._as_matrices = channels, as_matrices
        self._dims = [state.dims[0], [1] * len(state.dims[0])]
        self._given = {k: e.op for k, e in qutip.solver.Result(e_ops, options).e_ops.items()}
        self._names = {
            key: f"e_ops[{key!r}]" for key, op in self._given.items() if isinstance(op, qutip.Qobj)
        }
        stores = options["store_states"]
        self._stores = not self._given if stores is None else stores
        self._keeps = options["keep_runs_results"]
        self._sums: dict[bool, Any] = {}  # of the projectors, by whether they are deterministic
        stats = {"num_collapse": channels, "solver": "qcm", "method": "qcm"}
        # The states are summed here, many at once, so the result is not told that they are wanted.
        quiet = {} if self._keeps else {"store_states": False, "store_final_state": False}
        self.result = qutip.solver.McResult(e_ops, options | quiet, solver="mcsolve", stats=stats)

    def parts(self, model: Lindblad, ntraj: int) -> list[_Part]:
        """Share the trajectories among the eigenvectors, with at least one for each."""
        _, kets, weights = read_start(model, self._state)
        if ntraj < len(kets):
            raise ValueError(f"ntraj: expected one for each of the state's {len(kets)} kets")
        shares = np.round((ntraj - len(kets)) * weights.cumsum() / weights.sum()).astype(int)
        sizes = (1 + np.diff(shares, prepend=0)).tolist()
        if not self._state.isket:
            self.result.initial_states = [qutip.Qobj(ket, dims=self._dims) for ket in kets]
            self.result.ntraj_per_initial_state = sizes
        options = options_from(self._options)
        if self._options["atol"] is None and self._options["rtol"] is None:
            options = replace(options, tol=DEFAULT_TOL)
        observables = {name: self._given[key] for key, name in self._names.items()}
        if self._stores or len(self._names) < len(self._given):
            observables[_KETS] = _ket
        until = _NEVER if self._options["improved_sampling"] else RARE
        ensemble = Ensemble(model, kets[-1], self._times, observables, options, True, until)
        return list(map(_Part, map(ensemble.starting_from, kets), weights.tolist(), sizes))

    def run(
        self, parts: list[_Part], seeds: _Seeds, ntraj: int, deadline: float, may_end_early: bool
    ) -> None:
        options, result = self._options, self.result
        bar = qutip.ui.progress_bars[options["progress_bar"] or ""](
            ntraj, **options["progress_kwargs"]
        )
        try:
            with closing(self._adding(parts, seeds, ntraj, may_end_early)) as remaining:
                for left in remaining:
                    bar.update()
                    if left <= 0 or time.perf_counter() > deadline:
                        break
        except KeyboardInterrupt:
            if not result.num_trajectories:
                raise
            result.stats["end_condition"] = "interrupted"
            warn(f"interrupted after {result.num_trajectories} trajectories", UserWarning)
        bar.finished()
        if len(parts) > 1 and result.num_trajectories < ntraj:
            warn(
                "it stopped before all of the mixed state was sampled: the means are off",
                UserWarning,
            )
        for deterministic, sums in self._sums.items():
            states = [qutip.Qobj(rho, dims=[self._dims[0]] * 2, isherm=True) for rho in sums]
            set_state_sums(result, deterministic, states if self._stores else None, states[-1])
        result.options.update(
            {name: options[name] for name in ("store_states", "store_final_state")}
        )

    def _adding(
        self, parts: list[_Part], seeds: _Seeds, ntraj: int, may_end_early: bool
    ) -> Generator[float, None, None]:
        """Add one trajectory after another, and yield how many more the result wants."""
        must_jump = self._options["improved_sampling"]
        for ensemble, weight, size in parts:
            if must_jump and len((path := ensemble.path).survival) == len(ensemble.distinct_times):
                values = {
                    name: ensemble.with_repeats(v[None])[0] for name, v in path.values.items()
                }
                certain = weight * path.survival.item(-1)
                self.result.add_deterministic(self._trajectory(values, path.kets[-1], []), certain)
                self._add_states(True, certain, values.get(_KETS, path.kets[-1:])[None])
                weight -= certain
            done, weight = 0, weight * ntraj / size
            while done < size:
                most = max(done, _FIRST_ROUND) if may_end_early else size
                some = seeds.take(min(size - done, most, _LARGEST_ROUND))
                blocks, unused = (
                    Blocks(ensemble, self._keys(some), 0, len(some), must_jump),
                    iter(some),
                )
                with closing(blocks.samples(None)) as samples:
                    for sample in samples:
                        check_bias(ensemble, sample)
                        yield from self._adding_sample(sample, unused, weight)
                done += len(some)

    def _keys(self, seeds: list[SeedSequence]) -> Array:
        if not (name := self._options["bitgenerator"]):
            return np.concatenate([seed.generate_state(1, np.uint64) for seed in seeds])
        generators = (np.random.Generator(getattr(np.random, name)(seed)) for seed in seeds)
        return np.array([each.integers(2**64, dtype=np.uint64) for each in generators])

    def _adding_sample(
        self, sample: Sample, seeds: Any, weight: float
    ) -> Generator[float, None, None]:
        jumps = list(zip(sample.jump_times.tolist(), sample.jump_channels.tolist(), strict=True))
        ends, added = [0, *sample.jump_counts.cumsum().tolist()], 0
        try:
            for k, final in enumerate(sample.final_states):
                values = {name: each[k] for name, each in sample.each.items()}
                trajectory = self._trajectory(values, final, jumps[ends[k] : ends[k + 1]])
                left, added = self.result.add((next(seeds), trajectory, weight)), k + 1
                yield left
        finally:
            kets = sample.each[_KETS] if self._stores else sample.final_states[:, None]
            self._add_states(False, weight, kets[:added])

    def _add_states(self, deterministic: bool, weight: float, kets: Array) -> None:
        """`kets` is (trajectories, times, dim). Unless states are stored, the last time counts."""
        if not self._keeps and (self._stores or self._options["store_final_state"]):
            columns = (kets if self._stores else kets[:, -1:]).transpose(1, 2, 0)
            more = weight * columns @ columns.conj().mT
            self._sums[deterministic] = self._sums.get(deterministic, 0) + more

    def _qobj(self, ket: Array) -> Any:
        state = qutip.Qobj(ket, dims=self._dims)
        return state.proj() if self._as_matrices else state

    def _trajectory(
        self, values: dict[str, Array], final: Array, jumps: list[tuple[float, int]]
    ) -> Any:
        one = qutip.solver.Result(self._e_ops, self._options)
        one.times = self._times.tolist()
        one.collapse = [jump for jump in jumps if 0 <= jump[1] < self._channels]
        needs_states = (self._keeps and self._stores) or len(self._names) < len(self._given)
        states = list(map(self._qobj, values[_KETS])) if needs_states else []
        for key, e_op in one.e_ops.items():
            if key in self._names:
                found = typed_as_by_qutip(values[self._names[key]], self._given[key].isherm)
                one.e_data[key].extend(found.tolist())
            else:
                one.e_data[key].extend(map(e_op, one.times, states))
        if self._keeps and self._stores:
            one.states = states
        elif self._keeps and self._options["store_final_state"]:
            set_final_state(one, self._qobj(final))
        return one
