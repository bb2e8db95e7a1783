"""Work on threads, ahead of its use."""

import collections
import os
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

from threadpoolctl import threadpool_limits


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def serial_blas() -> threadpool_limits:
    """Also a context. BLAS's threads gain nothing on 3×3 matrices, and spin on our cores."""
    return threadpool_limits(1, "blas")


def ahead[T, R](work: Callable[[T], R], items: Iterable[T], threads: int = 0) -> Generator[R]:
    """The results in order. Only about as many as there are threads wait in memory."""
    threads = threads or min(16, cores())
    pending: collections.deque[Future[R]] = collections.deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
