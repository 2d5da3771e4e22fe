"""The default executor: fresh interpreters that take calls over pipes.

`multiprocessing` would either fork, which is unsafe beside threads or MPI, or import the user's script
again, which needs a `__main__` guard. Its pools also lose every running call when one worker dies.
Here a death fails one call, the worker is replaced, and no worker outlives its parent.
"""

import importlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, BinaryIO

from mesolve._ranks import LAUNCHER_PREFIXES

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Workers(ThreadPoolExecutor):
    """Each thread starts a process on first use, and waits on it. Shutting down ends the processes at once."""

    def __init__(self, count: int, threads: int) -> None:
        super().__init__(count, "mesolve-sweep")
        # A worker is no rank of its parent's MPI job.
        self._environment = {name: text for name, text in os.environ.items() if not name.startswith(LAUNCHER_PREFIXES)}
        self._environment |= dict.fromkeys(_THREAD_LIMITS, str(threads))
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._guard = threading.Lock()
        self._is_closed = False

    def submit(self, function: Callable[..., Any], /, *arguments: Any) -> Future[Any]:  # type: ignore[override]
        return super().submit(self._call, pickle.dumps((function, arguments)))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = True) -> None:
        with self._guard:
            self._is_closed = True
            for process in self._processes.values():
                process.kill()
        super().shutdown(cancel_futures=True)
        while self._processes:
            _reap(self._processes.popitem()[1])

    def _call(self, request: bytes) -> Any:
        process = self._own_process()
        assert process.stdin and process.stdout
        try:
            pickle.dump(request, process.stdin)
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            with self._guard:
                del self._processes[threading.get_ident()]
            code = _reap(process)
            raise ChildProcessError(f"signal {-code}" if code < 0 else f"exit code {code}") from None

    def _own_process(self) -> "subprocess.Popen[bytes]":
        with self._guard:
            if self._is_closed:
                raise ChildProcessError("the workers were shut down")
            if (thread := threading.get_ident()) not in self._processes:
                # In a session of its own, a worker leaves Ctrl-C to its parent.
                self._processes[thread] = subprocess.Popen(
                    [sys.executable, "-c", _START, *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    env=self._environment,
                    start_new_session=True,
                )
            return self._processes[thread]


def _reap(process: "subprocess.Popen[bytes]") -> int:
    with suppress(OSError), process:
        with suppress(subprocess.TimeoutExpired):
            process.wait(1)
        process.kill()
    return process.wait()


def serve() -> None:
    """Answer calls until standard input closes. Whatever a library prints goes to standard error."""
    questions, answers = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    # On Windows, loading SciPy's libraries deadlocks while another thread waits on standard input.
    for module in ("scipy.linalg", "scipy.sparse.linalg", "scipy.special"):
        importlib.import_module(module)
    requests: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(questions, requests), daemon=True).start()
    while True:
        function, arguments = pickle.loads(requests.get())
        answer = function(*arguments)
        try:
            pickle.dump(answer, answers)
            answers.flush()
        except BrokenPipeError:
            os._exit(0)


def _listen(questions: BinaryIO, requests: "queue.SimpleQueue[bytes]") -> None:
    """The pipe closes when the parent dies, however it dies; that ends the worker, even in mid-solve."""
    try:
        while True:
            requests.put(pickle.load(questions))
    finally:
        os._exit(0)
