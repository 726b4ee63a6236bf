"""Running tasks on a Dask cluster, without waiting for ever if it restarts or loses its workers.

It uses Dask's own futures. Those of `Client.get_executor` stay pending if the cluster restarts
while a result is being fetched.
"""

import time
from concurrent.futures import BrokenExecutor, Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from qcm.alerts import warn
from qcm.studies.executors import Indices, Outcomes, Work, collected

if TYPE_CHECKING:
    from distributed import Client

# Seconds without workers. By the first, a cluster on this machine would have restarted them. Those
# of another may have to wait in a batch queue, so it is given up only after the second.
_RESTART_SECONDS, _QUEUE_SECONDS = 60.0, 3600.0


class Cluster:
    """Runs `work(job, [index])` for each index, as the functions in `executors` do."""

    def __init__(self, client: "Client", work: Work, job: bytes) -> None:
        self._client, self._work, self._job = client, work, job
        self._shared_job: Any = None
        self._last_seen, self._had_workers, self._has_warned = time.monotonic(), False, False
        self._end: Exception | None = None  # why no more results will come

    def __call__(self, indices: Indices) -> Outcomes:
        # Dask has no class for the error of a client that has lost its scheduler.
        return collected(self._submit, indices, Exception, self._fetch, self._why_hopeless)

    def _submit(self, index: int) -> Any:
        if self._end:
            raise self._end.with_traceback(None)
        if self._shared_job is None or self._shared_job.status in ("cancelled", "error"):
            # As a task, unlike scattered data, the job survives the loss of the worker that has it.
            self._shared_job = self._client.submit(bytes, self._job, pure=False)
        return self._client.submit(self._work, self._shared_job, [index], pure=False)

    def _fetch(self, future: Future[Any]) -> Any:
        """A finished task's result can be lost with its worker, and Dask then waits for another."""
        self._last_seen, self._had_workers = time.monotonic(), True
        timeout = _RESTART_SECONDS
        while not self._end:
            with suppress(TimeoutError):
                return future.result(timeout)
            self._why_hopeless()
            timeout *= 2  # It may only be a slow transfer.
        raise self._end

    def _why_hopeless(self) -> Exception | None:
        """Look at the cluster. Return the reason if no more results can be expected from it."""
        from distributed import LocalCluster

        client = self._client
        if client.status == "running":
            with suppress(OSError):  # The client will soon find out that its scheduler is gone.
                if client.nthreads():
                    self._last_seen, self._had_workers = time.monotonic(), True
        waited = time.monotonic() - self._last_seen
        if client.status in ("closing", "closed"):
            self._end = BrokenExecutor("the Dask client was closed")
        elif waited > _RESTART_SECONDS and isinstance(client.cluster, LocalCluster):
            self._end = BrokenProcessPool("the Dask cluster has no workers")
        elif waited > _QUEUE_SECONDS and self._had_workers:
            self._end = BrokenExecutor("the Dask cluster has lost all its workers")
        elif waited > _RESTART_SECONDS and not self._has_warned:
            self._has_warned = True
            warn("the Dask cluster has no workers; the sweep waits for one to join", UserWarning)
        return self._end
