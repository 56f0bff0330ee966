"""What runs in a worker: pairs in, rows and warnings out."""

import copy
import gc
import os
import signal
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TextIO

from threadpoolctl import ThreadpoolController

from skpercept._utils import message_of
from skpercept.audio import as_stated
from skpercept.batch._fingerprints import fingerprint_of
from skpercept.batch._rows import BatchRow, Outcome, Pair, failed
from skpercept.comparison import Scorer
from skpercept.exceptions import AudioWarning


class _Conditions:
    """Holds the process to one BLAS thread, and collects each thread's warnings, while it scores.

    Both settings belong to the whole process, and a Dask worker scores in several threads. So the
    first thread to come makes them, and the last to leave undoes them.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._settings = ExitStack()
        self._caught: dict[int, list[tuple[type[Warning], str]]] = {}

    @contextmanager
    def applied(self) -> Iterator[list[tuple[type[Warning], str]]]:
        thread = threading.get_ident()
        with self._lock:
            if not self._caught:
                self._settings.enter_context(_thread_pools("blas").limit(limits=1))
                self._settings.enter_context(warnings.catch_warnings())
                warnings.simplefilter("always", AudioWarning)
                self._show_elsewhere, warnings.showwarning = warnings.showwarning, self._show
            self._caught[thread] = []
        try:
            with _thread_pools("openmp").limit(limits=1):  # This one is each thread's own.
                yield self._caught[thread]
        finally:
            with self._lock:
                del self._caught[thread]
                if not self._caught:
                    self._settings.close()

    def _show(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: TextIO | None = None,
        line: str | None = None,
    ) -> None:
        caught = self._caught.get(threading.get_ident())
        if caught is None:
            self._show_elsewhere(message, category, filename, lineno, file, line)
        else:
            caught.append((category, message_of(message)))


@cache  # Finding the libraries takes milliseconds.
def _thread_pools(kind: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=kind)


_CONDITIONS = _Conditions()


def score_pair(scorer: Scorer, pair: Pair) -> Outcome:
    """Score one pair. Whatever is wrong with it goes into its row."""
    # Taken first, so that a file which is replaced meanwhile is scored again on resuming.
    fingerprint = fingerprint_of(pair)
    if pair.error is not None:
        return failed(pair, scorer.name, pair.error, fingerprint)
    with _CONDITIONS.applied() as caught:
        try:
            clips = (as_stated(path, pair.raw, pair.allow_truncated) for path in pair.paths())
            score = scorer.score(*clips)
        except ImportError:  # The installation's fault: no row should record it as the pair's.
            raise
        except Exception as error:
            _raise_hidden_interrupt(error)
            expected = isinstance(error, ValueError | OSError)
            cause = message_of(error) if expected and str(error) else repr(error)
            return failed(pair, scorer.name, cause, fingerprint)
    row = BatchRow(
        pair.reference,
        pair.test,
        scorer.name,
        *map(_plain, score),
        None,
        level_db=_plain(score.level_db),
        rating=_plain(score.rating),
        fingerprint=fingerprint,
        alignment=score.alignment,
    )
    return Outcome(row, tuple(dict.fromkeys(caught)))


def _plain(number: float | None) -> float | None:
    return None if number is None else float(number)


def _raise_hidden_interrupt(error: BaseException | None) -> None:
    """Compiled code can turn Ctrl-C into another error, which must not be saved as a row."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            raise error
        error = error.__context__


def score_chunk(scorer: Scorer, pairs: list[Pair]) -> list[Outcome]:
    """Score neighbouring pairs."""
    scorer = copy.deepcopy(scorer)  # It remembers a reference, so threads cannot share it.
    return [score_pair(scorer, pair) for pair in pairs]


def start_worker(parent_id: int) -> None:
    """Make a local worker leave Ctrl-C to its parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent_id:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":  # Elsewhere an orphan keeps its parent's id.
        threading.Thread(target=watch, daemon=True).start()
    # Without psutil, joblib's workers collect garbage every second. Spare them the libraries.
    gc.freeze()
