"""Running independent pieces of work side by side, and saying how far and how long they went."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from threading import Thread
from typing import TypeVar

from threadpoolctl import threadpool_limits

Item = TypeVar("Item")
Result = TypeVar("Result")

Progress = Callable[[str, int, int], None]
"""Is told the stage, the pieces done, and the pieces in all."""


def usable_cores() -> int:
    """The cores that this process may run on, which may be fewer than the machine has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def single_threaded_blas() -> AbstractContextManager[object]:
    """Sums in a threaded BLAS depend on the number of threads; our own work uses the cores."""
    return threadpool_limits(1)


def ignore_progress(stage: str, done: int, total: int) -> None:
    """The `Progress` of a caller that wants no reports."""


class Threads:
    """A parallel map on `count` threads, by default one for each core.

    Threads suffice: the kernels, libsvm and HiGHS all release the interpreter lock.
    """

    def __init__(self, count: int | None = None, progress: Progress | None = None) -> None:
        self.count = count or usable_cores()
        self.progress: Progress = progress or ignore_progress

    def map(
        self, stage: str, work: Callable[[Item], Result], items: Sequence[Item]
    ) -> list[Result]:
        """`work(item)` for each item, in the items' order. Progress is reported under `stage`."""
        results: list[Result] = []
        pool = ThreadPoolExecutor(self.count)
        try:
            self.progress(stage, 0, len(items))
            for result in pool.map(work, items):
                results.append(result)
                self.progress(stage, len(results), len(items))
        finally:
            pool.shutdown(cancel_futures=True)
        return results

    def beside(self, work: Callable[[], Result]) -> Future[Result]:
        """Starts `work` on a thread of its own. With a `count` of 1 it is done at once."""
        future: Future[Result] = Future()

        def run() -> None:
            try:
                future.set_result(work())
            except BaseException as error:  # noqa: BLE001 - `result` raises it again
                future.set_exception(error)

        if self.count == 1:
            future.set_result(work())
        else:
            # A daemon, so that Ctrl-C does not have to wait for it.
            Thread(target=run, daemon=True).start()
        return future


class StageTimer:
    """`seconds` holds the wall time of each stage, in the order in which they first ran."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Adds the block's wall time to the stage `name`."""
        start = time.perf_counter()
        yield
        self.seconds[name] = self.seconds.get(name, 0) + time.perf_counter() - start
