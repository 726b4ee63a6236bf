"""The progress bar."""

import sys
import time
from importlib.util import find_spec
from typing import Any, Self

from qcm.arrays import Array

_PATIENCE = 1.0  # seconds before a bar that was not asked for appears
_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


def _kind_of_bar() -> Any:
    """Return tqdm's widget in a notebook that has widgets, and its line of text anywhere else.

    `tqdm.auto` makes the same choice, but it warns in a notebook without widgets.
    """
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    if hasattr(shell, "kernel") and find_spec("ipywidgets"):
        from tqdm import notebook

        if notebook.IProgress is not None:
            return notebook.tqdm
    from tqdm import tqdm

    return tqdm


class Progress:
    """A bar that shows which part of some work is done.

    Args:
        wanted: True, False, or None for a bar only where someone is watching a long run.
        label: the name of the work.
        times: the output times of a run. The bar then shows the simulated time too.
    """

    def __init__(self, wanted: bool | None, label: str = "qcm", times: Array | None = None) -> None:
        if wanted not in (True, False, None):
            raise ValueError(f"progress: expected True, False or None, got {wanted!r}")
        self._wanted, self._label, self._times = wanted, label, times
        self._due = time.monotonic() + (_PATIENCE if wanted is None else 0)
        self._bar: Any = None

    def _is_shown(self) -> bool:
        if self._wanted is None:
            self._wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        return self._wanted

    def _note(self, fraction: float, note: str) -> str:
        if note or self._times is None:
            return note
        first, last = self._times.item(0), self._times.item(-1)
        return f"t = {first + fraction * (last - first):.6g} of {last:.6g}"

    def show(self, fraction: float, note: str = "") -> None:
        if self._bar is None and time.monotonic() >= self._due and self._is_shown():
            self._bar = _kind_of_bar()(
                desc=self._label,
                total=1.0,
                initial=fraction,
                bar_format=_FORMAT,
                postfix=self._note(fraction, note),
            )
        if self._bar is not None:
            self._bar.set_postfix_str(self._note(fraction, note), refresh=False)
            self._bar.update(min(fraction, 1.0) - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
