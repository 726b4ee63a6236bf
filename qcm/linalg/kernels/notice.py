"""The line that tells a waiting user why a call takes seconds."""

import multiprocessing
import sys
from contextlib import suppress

_KEPT = "qcm: compiling for this kind of problem. It takes some seconds, and happens only once."
_NOT_KEPT = (
    "qcm: compiling for this kind of problem. It would happen only once if the result could be "
    "kept: set NUMBA_CACHE_DIR to a folder that you can write to."
)

_was_shown = False


def compiling(is_kept: bool) -> None:
    """Print the line once in a process, and only on a terminal or in a notebook.

    Worker processes share their parent's terminal, and would each repeat it, so they say nothing.
    """
    global _was_shown
    if _was_shown or multiprocessing.parent_process():
        return
    with suppress(AttributeError, OSError, ValueError):  # The stream may be missing or closed.
        if "ipykernel" in sys.modules or sys.stderr.isatty():
            _was_shown = True
            print(_KEPT if is_kept else _NOT_KEPT, file=sys.stderr, flush=True)
