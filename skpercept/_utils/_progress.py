"""Progress on standard error: a bar on a terminal, and an occasional line in a log."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rich.progress import Progress

_LOG_INTERVAL_S = 10.0


class ProgressMeter:
    """Counts finished items. ``progress_meter`` makes one and shows it."""

    def __init__(self, work: str, n_items: int | None, shown: bool, bar: "Progress | None") -> None:
        self._work, self._n_done, self._n_items = work, 0, n_items
        self._shown, self._bar = shown, bar
        self._logged_at_s = time.monotonic()
        if bar is not None:
            self._task = bar.add_task(work, total=n_items)

    def advance(self) -> None:
        """Count one more finished item."""
        self.update(self._n_done + 1, self._n_items)

    def update(self, n_done: int, n_items: int | None) -> None:
        """Set the number of finished items, and the total if that is known."""
        self._n_done, self._n_items = n_done, n_items
        self.describe(self._work)

    def describe(self, work: str) -> None:
        """Say what is being done now."""
        self._work = work
        if self._bar is not None:
            self._bar.update(
                self._task, description=work, completed=self._n_done, total=self._n_items
            )
        elif self._shown and time.monotonic() - self._logged_at_s >= _LOG_INTERVAL_S:
            self._logged_at_s = time.monotonic()
            count = "" if self._n_items is None else f": {self._n_done} of {self._n_items} done"
            print(f"{work}{count}", file=sys.stderr, flush=True)


@contextmanager
def progress_meter(
    work: str, n_items: int | None = None, *, shown: bool = True
) -> Iterator[ProgressMeter]:
    """Show the progress of some work, such as "Scoring pairs", until the block ends."""
    if shown:
        from rich import progress
        from rich.console import Console

        console = Console(stderr=True, soft_wrap=True)
        if console.is_terminal or console.is_jupyter:
            with progress.Progress(
                # The description can hold a file name, which must not be read as markup.
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeRemainingColumn(),
                console=console,
                redirect_stdout=False,
                transient=True,
            ) as bar:
                yield ProgressMeter(work, n_items, shown, bar)
            return
    yield ProgressMeter(work, n_items, shown, None)
