"""Progress: a bar on a terminal, and plain lines anywhere else."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from datetime import timedelta

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn

from operating_models.compiling.programs import compilations

_SECONDS_BETWEEN_LINES = 5


@contextlib.contextmanager
def progress(done: int, total: int, shown: bool) -> Iterator[Callable[[int, int], None]]:
    """Gives a function to call with each chunk's numbers of replicates and of failed fits."""
    started, before, failed = time.perf_counter() - compilations.seconds, done, 0
    printed = -float("inf")
    on_terminal = shown and sys.stderr.isatty()
    columns = BarColumn(), TextColumn("{task.description}")
    bar = Progress(*columns, console=Console(stderr=True), disable=not on_terminal)
    task = bar.add_task("compiling", total=total, completed=done)

    def advance(replicates: int, failures: int) -> None:
        nonlocal done, failed, printed
        done, failed, now = done + replicates, failed + failures, time.perf_counter()
        rate = (done - before) / max(now - compilations.seconds - started, 1e-9)
        left = timedelta(seconds=round((total - done) / rate))
        line = f"{done:,} of {total:,} replicates, {rate:,.1f} a second, "
        line += f"{left} left, {failed:,} failed"
        bar.update(task, completed=done, description=line)
        if shown and not on_terminal and (now - printed > _SECONDS_BETWEEN_LINES or done == total):
            print(line, file=sys.stderr, flush=True)
            printed = now

    with bar if on_terminal else contextlib.nullcontext():
        yield advance
