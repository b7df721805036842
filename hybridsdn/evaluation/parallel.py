"""Work on all cores."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any, TypeVar

from hybridsdn.model.errors import UserError

Task = TypeVar("Task")
Done = TypeVar("Done")

# Starting the processes and importing numpy and scipy in them takes about a second.
_WORTH_PROCESSES_SECONDS = 3.0
_TRIAL_SECONDS = 0.3

_this_process: list[Callable[[Any], Any]] = []


def _begin(work: Callable[[Any], Any]) -> None:
    def end_with_the_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_the_parent, daemon=True).start()
    _this_process.append(work)


def _do(task: Any) -> Any:
    return _this_process[0](task)


def on_all_cores(work: Callable[[Task], Done], tasks: Sequence[Task], jobs: int | None) -> Iterator[tuple[Task, Done]]:
    """As each is done, over `jobs` processes or one for each core. Each process is sent `work` once."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if (jobs := min(jobs or cores, len(tasks))) <= 1:
        yield from ((task, work(task)) for task in tasks)
        return
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _begin, (work,))
    try:
        futures = {pool.submit(_do, task): task for task in tasks}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    except BrokenProcessPool:
        raise UserError("a worker process died, perhaps for want of memory; try fewer --jobs") from None
    finally:
        # A solver cannot be asked to stop, and an interruption should not wait for it.
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()
        pool.shutdown(cancel_futures=True)


def on_cores_if_worth_it(
    work: Callable[[Task], Done], tasks: Sequence[Task], jobs: int | None
) -> Iterator[tuple[Task, Done]]:
    """The same, but in this process for as long as the rest would take less time than starting others."""
    started = time.monotonic()
    for done, task in enumerate(tasks):
        spent = time.monotonic() - started
        if done and spent > _TRIAL_SECONDS and spent / done * (len(tasks) - done) > _WORTH_PROCESSES_SECONDS:
            yield from on_all_cores(work, tasks[done:], jobs)
            return
        yield task, work(task)
