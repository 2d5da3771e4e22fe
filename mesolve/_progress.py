"""Progress on standard error, when that is a terminal and the work has lasted a second."""

import shutil
import sys
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

_SECONDS_BETWEEN_REDRAWS = 0.25


class Progress:
    """A bar, or nothing where no bar is shown."""

    def __init__(self, bar: Any = None) -> None:
        self._bar = bar
        self._lock = threading.Lock()

    def advance(self, steps: float = 1) -> None:
        if self._bar is not None:
            with self._lock:
                self._bar.update(steps)

    def say(self, stage: str) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(stage, refresh=False)


# What work inside the present work reports to; None outside any.
_inner: ContextVar[Progress | None] = ContextVar("inner", default=None)


@contextmanager
def _reporting_to(inner: Progress) -> Iterator[None]:
    token = _inner.set(inner)
    try:
        yield
    finally:
        _inner.reset(token)


def announce(stage: str) -> None:
    """Name the present stage on whatever line is being shown."""
    if (shown := _inner.get()) is not None:
        shown.say(stage)


def silenced() -> AbstractContextManager[None]:
    """A context that shows no progress: for workers, and for all ranks but one."""
    return _reporting_to(Progress())


@contextmanager
def progress(title: str, total: float | None = None, *, done: float = 0) -> Iterator[Progress]:
    """With a total, a bar with the time left; otherwise the current stage.

    Only the outermost is drawn. If it has no total, stages inside it are shown on its line.
    """
    inner = _inner.get()
    if inner is not None or sys.stderr is None or not sys.stderr.isatty():
        with _interruptible():
            yield inner if inner is not None and total is None else Progress()
        return
    from tqdm import tqdm

    layout = "{desc} [{elapsed}{postfix}]" if total is None else "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"
    columns, rows = shutil.get_terminal_size()
    options = {"delay": 1, "leave": False, "miniters": 0, "smoothing": 0, "ncols": columns - 1, "nrows": rows}
    with tqdm(desc=title, total=total, initial=done, bar_format=layout, **options) as bar:
        shown = Progress(bar)
        with _reporting_to(shown if total is None else Progress()), _ticking(shown), _interruptible():
            yield shown


@contextmanager
def _interruptible() -> Iterator[None]:
    """Numba turns a Ctrl-C that arrives as a kernel returns several arrays into a chain of SystemErrors."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt):
            raise cause from None
        raise


@contextmanager
def _ticking(shown: Progress) -> Iterator[None]:
    """Keep the clock moving through long compiled calls."""
    stop = threading.Event()

    def tick() -> None:
        while not stop.wait(_SECONDS_BETWEEN_REDRAWS):
            shown.advance(0)

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
