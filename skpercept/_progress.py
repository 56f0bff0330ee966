"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_LOG_INTERVAL_S = 10.0


@contextmanager
def progress_meter(
    n_done: int, n_items: int, *, shown: bool, work: str = "Scoring", items: str = "pairs"
) -> Iterator[Callable[[], None]]:
    """Give a function to call after each item."""
    if not shown:
        yield lambda: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    console = Console(stderr=True, soft_wrap=True)
    if console.is_terminal or console.is_jupyter:
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        with Progress(*columns, console=console, redirect_stdout=False, transient=True) as bar:
            task = bar.add_task(work, total=n_items, completed=n_done)
            yield lambda: bar.advance(task)
        return
    logged_at_s = time.monotonic()

    def log() -> None:
        nonlocal n_done, logged_at_s
        n_done += 1
        if time.monotonic() - logged_at_s >= _LOG_INTERVAL_S:
            logged_at_s = time.monotonic()
            print(f"{n_done} of {n_items} {items} done", file=sys.stderr, flush=True)

    yield log
