"""Progress through long work: a bar on a terminal, and now and then a line in a log."""

import contextlib
import time
from collections.abc import Callable, Iterator

from hybridsdn.cli.output import progress, progress_bar

_LINE_SECONDS = 10.0


@contextlib.contextmanager
def counting(things: str) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with how many are done, and how many there are."""
    told = time.monotonic()
    with progress_bar(counted=True) as bar:
        task = bar.add_task(things, total=None)

        def advance(done: int, total: int) -> None:
            nonlocal told
            bar.update(task, completed=done, total=total)
            if bar.disable and time.monotonic() - told >= _LINE_SECONDS:
                told = time.monotonic()
                progress.print(f"{done:,} of {total:,} {things.lower()}")

        yield advance
