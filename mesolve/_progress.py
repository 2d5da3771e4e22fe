"""Progress on standard error, when that is a terminal and the work has lasted a second."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_busy: ContextVar[bool] = ContextVar("busy", default=False)


class Progress:
    """A bar, or nothing where no bar is shown."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar

    def advance(self, steps: float = 1) -> None:
        if self._bar is not None:
            self._bar.update(steps)

    def say(self, stage: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(stage, refresh=False)
            self._bar.update(0)


@contextmanager
def silenced() -> Iterator[None]:
    """Show no progress inside: for workers, and for all ranks but one."""
    token = _busy.set(True)
    try:
        yield
    finally:
        _busy.reset(token)


@contextmanager
def progress(title: str, total: float | None = None, *, done: float = 0) -> Iterator[Progress]:
    """With a total, a bar with the time left; otherwise the current stage. Only the outermost is shown."""
    if _busy.get() or sys.stderr is None or not sys.stderr.isatty():
        yield Progress()
        return
    from tqdm import tqdm

    layout = "{desc} [{elapsed}{postfix}]" if total is None else "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"
    options = {"delay": 1, "leave": False, "miniters": 0, "bar_format": layout}
    with silenced(), tqdm(desc=title, total=total, initial=done, **options) as bar:
        yield Progress(bar)
