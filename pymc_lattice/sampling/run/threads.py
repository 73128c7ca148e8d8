"""The state of the whole process, which fits on several threads must share."""

import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _blas() -> ThreadpoolController:
    """NumPy's and SciPy's, which PyMC has loaded. Looking for them takes as long as a small fit."""
    return ThreadpoolController().select(user_api="blas")


class _SharedBlasLimit:
    """OpenBLAS has one limit for the process, and fits do not end in the order that they began.

    So the last fit to end undoes the limits of all. It does so through a thread of this object's,
    since threadpoolctl lets only the thread that set such a limit change it.
    """

    def __init__(self) -> None:
        self._lock, self._to_undo = threading.Lock(), ExitStack()
        self._wanted: list[int | None] = []

    def add(self, threads: int | None) -> int | None:
        """Set and return the least limit that any fit wants."""
        with self._lock:
            if not self._wanted:
                self._keeper = ThreadPoolExecutor(1)
            self._wanted.append(threads)
            least = min(filter(None, self._wanted), default=None)
            self._keeper.submit(self._set, least).result()
            return least

    def remove(self, threads: int | None) -> None:
        with self._lock:
            self._wanted.remove(threads)
            if not self._wanted:
                self._keeper.submit(self._to_undo.close)
                self._keeper.shutdown()

    def _set(self, threads: int | None) -> None:
        self._to_undo.enter_context(_blas().limit(limits=threads))


_SHARED_LIMIT = _SharedBlasLimit()


@contextmanager
def limited_blas(threads: int | None) -> Iterator[None]:
    """Hold BLAS to this many threads, or to fewer if another fit asks. None sets no limit."""
    try:
        # Here too, for a library with a limit for each thread, or one that the caller has set.
        with _blas().limit(limits=_SHARED_LIMIT.add(threads)):
            yield
    finally:
        _SHARED_LIMIT.remove(threads)


@contextmanager
def spare_thread(blas_threads: int | None) -> Iterator[Executor]:
    """One more thread, which works under the same limit."""
    limit = ExitStack()
    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(limit.enter_context, limited_blas(blas_threads)).result()
            yield thread
        finally:
            thread.submit(limit.close)
