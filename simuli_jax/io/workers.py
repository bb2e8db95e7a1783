"""A function mapped over items, on this machine's cores or on a Dask cluster.

An item whose worker dies goes to another. To resume, a caller stores each result as it comes, and
leaves out the items that it has.
"""

import collections
import dataclasses
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from concurrent import futures
from typing import Any

from simuli_jax.errors import SimuliError, needing_extra
from simuli_jax.io.prefetch import cores

_TRIES, _CONNECT_SECONDS = 3, 10


@dataclasses.dataclass(frozen=True)
class Lost:
    """Stands for the result of an item that was the death of every worker that took it."""

    cause: str = "its worker died each time, as by a crash or for lack of memory"


@dataclasses.dataclass(frozen=True)
class Pool:
    workers: int | None = None  # processes: by default one a core; with 0, this one does the work
    cluster: str = ""  # a Dask scheduler's address, whose workers then do the work

    def mapped[T, R](
        self, work: Callable[[T], R], items: Sequence[T]
    ) -> Generator[tuple[T, R | Lost]]:
        """Each item with its result, as they finish. What `work` raises is raised here.

        `work` and the items are pickled. A worker outlives an item, so `work` may cache what it
        loads. Closing the generator stops the workers.
        """
        if not items:
            return
        if self.cluster:
            yield from _on_cluster(work, items, self.cluster)
        elif self.workers == 0:
            yield from ((item, work(item)) for item in items)
        else:
            yield from _on_cores(work, items, min(self.workers or cores(), len(items)))


class _Worker[T, R]:
    """An executor of its own, since one process's death fails all that an executor holds."""

    def __init__(self, own_cores: Sequence[int]) -> None:
        self.cores, others = own_cores, {*multiprocessing.active_children()}
        # JAX's threads do not survive a fork.
        context = multiprocessing.get_context("spawn")
        self._executor = futures.ProcessPoolExecutor(1, context, _settle_in, (own_cores,))
        self._executor.submit(int)  # which starts the process
        self._processes = {*multiprocessing.active_children()} - others

    def submit(self, work: Callable[[T], R], item: T) -> "futures.Future[R]":
        try:
            return self._executor.submit(work, item)
        except futures.BrokenExecutor as error:  # it died while it was idle
            failed: futures.Future[R] = futures.Future()
            failed.set_exception(error)
            return failed

    def stop(self) -> None:
        for process in self._processes:
            process.kill()
        self._executor.shutdown(cancel_futures=True)


def _settle_in(own_cores: Sequence[int]) -> None:
    """XLA starts a thread for each core that it may use, so workers must not share them all."""
    if own_cores:
        os.sched_setaffinity(0, own_cores)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _on_cores[T, R](
    work: Callable[[T], R], items: Sequence[T], count: int
) -> Generator[tuple[T, R | Lost]]:
    ours = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    waiting, deaths = collections.deque(range(len(items))), collections.Counter[int]()
    workers = [_Worker[T, R](ours[i::count]) for i in range(count)]
    busy: dict[futures.Future[R], tuple[int, int]] = {}  # the worker's place, and the item's
    try:
        while waiting or busy:
            for place in {*range(count)} - {place for place, _ in busy.values()}:
                if waiting:
                    index = waiting.popleft()
                    busy[workers[place].submit(work, items[index])] = place, index
            for done in futures.wait(busy, return_when=futures.FIRST_COMPLETED).done:
                place, index = busy.pop(done)
                if not isinstance(done.exception(), futures.BrokenExecutor):
                    yield items[index], done.result()
                    continue
                workers[place].stop()
                workers[place] = _Worker(workers[place].cores)
                deaths[index] += 1
                if deaths[index] < _TRIES:
                    waiting.append(index)
                else:
                    yield items[index], Lost()
    finally:
        for worker in workers:
            worker.stop()


def _on_cluster[T, R](
    work: Callable[[T], R], items: Sequence[T], address: str
) -> Generator[tuple[T, R | Lost]]:
    """The scheduler itself gives a dead worker's items to others."""
    with needing_extra("cluster", "--cluster"):
        import distributed
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SimuliError(f"{address}: no Dask scheduler answers there") from error
    with client:
        pending: dict[Any, T] = {client.submit(work, item, pure=False): item for item in items}
        for done in distributed.as_completed([*pending], loop=client.loop):
            try:
                result = done.result()
            except distributed.KilledWorker:
                result = Lost()
            except futures.CancelledError as error:
                raise SimuliError(f"{address}: the Dask scheduler has gone away") from error
            yield pending.pop(done), result
            done.release()
