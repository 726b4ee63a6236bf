"""The progress bar."""

import sys
import time
from typing import Any, Self

_PATIENCE = 1.0  # seconds before a bar that was not asked for appears
_FORMAT = "{percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"


class Progress:
    """`wanted` is True, False, or None for a bar only where someone is watching a long run."""

    def __init__(self, wanted: bool | None) -> None:
        if wanted not in (True, False, None):
            raise ValueError(f"progress: expected True, False or None, got {wanted!r}")
        self._wanted = wanted
        self._due = time.monotonic() + (_PATIENCE if wanted is None else 0)
        self._bar: Any = None

    def _is_shown(self) -> bool:
        if self._wanted is None:
            self._wanted = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        return self._wanted

    def show(self, fraction: float, note: str = "") -> None:
        if self._bar is None and time.monotonic() >= self._due and self._is_shown():
            from tqdm.auto import tqdm

            self._bar = tqdm(total=1.0, initial=fraction, bar_format=_FORMAT, postfix=note)
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
            self._bar.update(min(fraction, 1.0) - self._bar.n)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
