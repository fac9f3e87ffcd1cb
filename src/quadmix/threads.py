"""The use of the processor's cores.

A BLAS thread that waits for a busy core stalls the whole product, which makes small products many times
slower when fits run side by side. So BLAS runs on one thread while quadmix works, and the cores share the
batches of nodes instead. The user's own limit on BLAS threads is the limit on those workers.
"""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numpy as np

Item = TypeVar("Item")
Result = TypeVar("Result")

# Each worker holds a batch in memory, and beyond this many they mostly wait for the interpreter's lock.
_MOST_WORKERS = 6


class _Blas:
    """The thread counts of the BLAS libraries. They belong to the process, so all fits in it share this."""

    def __init__(self) -> None:
        import scipy.linalg  # noqa: F401  (it loads a BLAS of its own)
        from threadpoolctl import ThreadpoolController  # type: ignore[import-untyped]

        self.libraries: list[Any] = ThreadpoolController().select(user_api="blas").lib_controllers
        self.allowed = [1] * len(self.libraries)
        self.lock, self.users = threading.Lock(), 0

    def use(self, counts: Iterable[int]) -> None:
        for library, count in zip(self.libraries, counts, strict=True):
            library.set_num_threads(count)
            # From threadpoolctl 3.8, no other thread could change it until this one lets go.
            getattr(library, "clear_controlling_thread", lambda: None)()


_blas = cache(_Blas)
_worker = threading.local()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread, and give the user's setting back when the last such block ends."""
    blas = _blas()
    with blas.lock:
        if not blas.users:
            blas.allowed = [library.num_threads or 1 for library in blas.libraries]
            blas.use([1] * len(blas.libraries))
        blas.users += 1
    try:
        yield
    finally:
        with blas.lock:
            blas.users -= 1
            if not blas.users:
                blas.use(blas.allowed)


@contextmanager
def all_blas_threads(operations: float) -> Iterator[None]:
    """Give BLAS its threads back for a few large products. Below 1e8 operations they would gain nothing."""
    blas = _blas()
    if operations < 1e8 or not blas.users or hasattr(_worker, "busy"):
        yield
        return
    with blas.lock:
        blas.use(blas.allowed)
    try:
        yield
    finally:
        with blas.lock:
            blas.use([1] * len(blas.libraries) if blas.users else blas.allowed)


def workers() -> int:
    """How many threads `in_parallel` uses here."""
    blas = _blas()
    if hasattr(_worker, "busy") or not blas.users:
        return 1
    if not blas.libraries:  # Apple's Accelerate has no setting
        return min(os.cpu_count() or 1, _MOST_WORKERS)
    return min(*blas.allowed, _MOST_WORKERS)


def in_parallel(
    function: Callable[[Item], Result], items: Iterable[Item], worthwhile: bool = True
) -> Iterator[Result]:
    """`map`, on several threads if that is `worthwhile`. Results come in order, and few wait at a time."""
    count = workers() if worthwhile else 1
    if count == 1:
        yield from map(function, items)
        return
    from concurrent.futures import Future, ThreadPoolExecutor

    handling = np.geterr()

    def work(item: Item) -> Result:
        with np.errstate(**handling):
            return function(item)

    pending: deque[Future[Result]] = deque()
    pool = ThreadPoolExecutor(count, initializer=_start_worker)
    try:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """MKL, and OpenBLAS on OpenMP, keep a count for each thread."""
    blas, _worker.busy = _blas(), True
    with blas.lock:
        if blas.users:
            blas.use([1] * len(blas.libraries))


def share_out(count: int, most: float, cost: float) -> list[slice]:
    """Even runs of at most `most` items that take `cost` nanoseconds each.

    Work that is worth threads makes an even number of runs. That does not depend on the machine, so neither
    does the rounding.
    """
    runs = math.ceil(count / max(int(most), 1))
    runs = min(runs + runs % 2, count) if worth_threads(count * cost) else runs
    return [slice(count * run // runs, count * (run + 1) // runs) for run in range(runs)]


def worth_threads(nanoseconds: float) -> bool:
    """Starting threads, and their waits for the interpreter's lock, cost about a millisecond."""
    return nanoseconds > 4e6
