"""Staying responsive during one long call of a library, which Ctrl-C cannot interrupt."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from qcm.stationary.solver import Watcher

T = TypeVar("T")

_INTERVAL = 0.1  # seconds


def interruptibly(compute: Callable[[], T], watch: Watcher) -> T:
    """Compute in another thread, while this one shows that time passes and waits for Ctrl-C.

    After an interruption the thread runs on to its end, unless the process ends first. An executor
    would not serve, since Python waits for its threads before it exits.
    """
    future = Future[T]()

    def work() -> None:
        try:
            future.set_result(compute())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="qcm factorisation", daemon=True).start()
    while not wait([future], _INTERVAL).done:
        watch(0.0)
    return future.result()
