"""Sharing pairs among joblib's workers, and carrying on when one of them dies."""

import math
import os
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, islice

import joblib

from skpercept._utils import is_on_cluster, mended_dask_backend
from skpercept.batch._fingerprints import fingerprint_of
from skpercept.batch._rows import Outcome, Pair, failed
from skpercept.batch._worker import score_chunk, score_pair, start_worker
from skpercept.comparison import Scorer

# A task should outweigh the cost of sending it, but its rows are not saved until it ends.
_USUAL_PAIRS_PER_TASK = 8
_MOST_PAIRS_PER_TASK = 32
# Enough to occupy workers that join a cluster after the batch has begun.
_LEAST_TASKS_QUEUED_ON_CLUSTER = 256
_CRASHED = "The worker crashed or was killed each time it scored this pair; it may lack memory"

_Run = Callable[[Iterable[list[Pair]]], Iterator[list[Outcome]]]


def score_pairs(
    scorer: Scorer, pairs: Sequence[Pair], *, n_jobs: int | None
) -> Generator[Outcome, None, None]:
    """Each pair's outcome, in order, as soon as it and those before it are ready."""
    if not pairs:
        return
    with mended_dask_backend():
        n_workers = joblib.effective_n_jobs(joblib.Parallel(n_jobs=n_jobs).n_jobs)
        if n_workers == 1:
            yield from (score_pair(scorer, pair) for pair in pairs)
            return
        n_workers = max(2, min(n_workers, len(pairs) // _USUAL_PAIRS_PER_TASK))
        # Inside a partial, Dask sends the scorer with each task. As an argument it would be
        # stored on one worker, and lost with it.
        run = partial(_run, partial(score_chunk, scorer), n_workers)
        yield from _surviving_crashes(run, chunks(pairs, n_workers), scorer.name)


def chunks(pairs: Sequence[Pair], n_workers: int) -> Iterator[list[Pair]]:
    """Cut the pairs into tasks, between references where that still gives every worker one."""
    usual = min(_USUAL_PAIRS_PER_TASK, math.ceil(len(pairs) / (4 * n_workers)))
    most = min(_MOST_PAIRS_PER_TASK, math.ceil(len(pairs) / n_workers))
    chunk: list[Pair] = []
    for _, neighbours in groupby(pairs, key=lambda pair: pair.reference):
        for count, pair in enumerate(neighbours):
            if count % most == 0 and len(chunk) >= usual:
                yield chunk
                chunk = []
            chunk.append(pair)
    yield chunk


def _run(
    score: Callable[[list[Pair]], list[Outcome]], n_workers: int, tasks: Iterable[list[Pair]]
) -> Iterator[list[Outcome]]:
    options: dict[str, object] = {"n_jobs": n_workers, "batch_size": 1}
    options["pre_dispatch"] = max(3 * n_workers, _LEAST_TASKS_QUEUED_ON_CLUSTER * is_on_cluster())
    if _backend_is_loky():
        options |= {"initializer": start_worker, "initargs": (os.getpid(),)}
    calls = (joblib.delayed(score)(task) for task in tasks)
    try:
        parallel = joblib.Parallel(return_as="generator", **options)
    except ValueError:
        # Some backends, such as "multiprocessing", return nothing until all tasks are done. They
        # get the tasks in rounds, so that rows are still saved while the batch runs.
        with joblib.Parallel(**options) as parallel:
            while next_round := list(islice(calls, 8 * n_workers)):
                yield from parallel(next_round)
        return
    outcomes = parallel(calls)
    try:
        for outcome in outcomes:  # noqa: UP028 - `yield from` would close it, with the warning.
            yield outcome
    finally:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # After Ctrl-C, unused tasks are no news.
            outcomes.close()


def _backend_is_loky() -> bool:
    """Whether joblib uses its default pool of local processes. False if it does not tell."""
    try:  # These two are not part of joblib's public API.
        from joblib.parallel import LokyBackend, get_active_backend

        backend, _ = get_active_backend()
    except (ImportError, TypeError, ValueError):
        return False
    return isinstance(backend, LokyBackend)


def _surviving_crashes(run: _Run, tasks: Iterator[list[Pair]], metric: str) -> Iterator[Outcome]:
    unanswered: deque[list[Pair]] = deque()

    def remembered(again: list[list[Pair]]) -> Iterator[list[Pair]]:
        yield from again
        for task in tasks:
            unanswered.append(task)
            yield task

    while True:
        try:
            for outcomes in run(remembered(list(unanswered))):
                unanswered.popleft()
                yield from outcomes
            return
        except Exception as error:
            if not _is_crash(error):
                raise
        # Any task under way may be the cause, or none. Running each alone tells.
        while unanswered:
            task = unanswered.popleft()
            if (outcomes_alone := _alone(run, task)) is not None:
                yield from outcomes_alone
                continue
            for pair in task:
                yield from _alone(run, [pair]) or [
                    failed(pair, metric, _CRASHED, fingerprint_of(pair))
                ]
            break


def _alone(run: _Run, task: list[Pair]) -> list[Outcome] | None:
    """The task's outcomes, or None if its worker died."""
    try:
        (outcomes,) = run([task])
    except Exception as error:
        if _is_crash(error):
            return None
        raise
    return outcomes


def _is_crash(error: Exception) -> bool:
    # By name, since Dask may not be installed and joblib does not export its own.
    return type(error).__name__ in ("TerminatedWorkerError", "KilledWorker")
