"""Threads that make SuperLU's factors, and free them.

SciPy frees their memory only in the Python thread that took it (SciPy issue 15921), and a JAX
callback is a new Python thread at every call. Factors made there would never be freed.
"""

import atexit
import os
import threading
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

_idle: SimpleQueue["_OwnerThread"] = SimpleQueue()
_thread_limit = threading.Semaphore(os.cpu_count() or 1)


class _OwnerThread(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="jaxkacz factors", daemon=True)
        # Unlike an executor, this queue takes no lock, which a finalizer must not.
        self.jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.start()

    def run(self) -> None:
        for job in iter(self.jobs.get, None):
            job()
            del job  # it holds the matrix


@atexit.register
def _join_threads() -> None:
    """A thread that Python has to clean up while it still holds factors makes SciPy raise."""
    while not _idle.empty():
        owner = _idle.get()
        owner.jobs.put(None)
        owner.join()


class KeptLU:
    """What `splu` gives for these arguments, for use from any thread."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        held: list[Any] = []
        made: Future[None] = Future()

        def make() -> None:
            try:
                held.append(splu(*arguments, **options))
                made.set_result(None)
            except Exception as error:
                made.set_exception(error)

        with _thread_limit:
            try:
                owner = _idle.get_nowait()
            except Empty:
                owner = _OwnerThread()
            owner.jobs.put(make)
            weakref.finalize(self, owner.jobs.put, held.clear).atexit = False
            try:
                made.result()
            finally:
                _idle.put(owner)
        self._held, self.nnz = held, held[0].nnz

    def solve(self, target: np.ndarray, mode: str = "N") -> np.ndarray:
        return self._held[0].solve(target, mode)
