"""Scoring pairs in joblib's workers, and carrying on when a worker dies.

A task is a list of neighbouring pairs that one worker scores together. The first half of this
module runs in the main process, and the second half in the workers.
"""

import copy
import gc
import math
import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache, partial
from itertools import groupby, islice
from typing import TypeAlias, cast

import joblib
from threadpoolctl import ThreadpoolController

from skpercept._utils import is_on_cluster, is_on_local_pool, mended_dask_backend, message_of
from skpercept.audio import Clip, as_stated
from skpercept.batch._pairs import FilePair, Mixture, fingerprint_of
from skpercept.comparison import MixtureScorer, PairResult, Scorer

# A task should take much longer to score than to send. But it should not be long, because its
# rows are saved only when all of it is done.
_USUAL_PAIRS_PER_TASK = 8
_MAX_PAIRS_PER_TASK = 32
# A small batch is cut into about this many tasks for each worker, so that they finish together.
_MIN_TASKS_PER_WORKER = 4
_QUEUED_TASKS_PER_WORKER = 3
# A longer queue keeps work ready for workers that join a cluster after the batch has begun.
_MIN_QUEUED_TASKS_ON_CLUSTER = 256
_TASKS_PER_WORKER_IN_A_ROUND = 8
_PARENT_CHECK_INTERVAL_S = 0.5

_CRASH_MESSAGE = (
    "The worker crashed or was killed each time it scored this pair. It may need more memory."
)

_BLAS_LIMIT_LOCK = threading.Lock()

_Task: TypeAlias = list[FilePair]
_TaskRunner: TypeAlias = Callable[[Iterable[_Task]], Iterator[list[PairResult]]]


def score_pairs(
    scorer: Scorer, pairs: Sequence[FilePair], *, n_jobs: int | None
) -> Generator[PairResult, None, None]:
    """Yield each pair's result, in order, as soon as it and all earlier ones are ready."""
    if not pairs:
        return
    with mended_dask_backend():
        # Parallel replaces None by the number that the joblib configuration or the backend sets.
        n_workers = joblib.effective_n_jobs(joblib.Parallel(n_jobs=n_jobs).n_jobs)
        if n_workers == 1:
            yield from _score_in_order(scorer, pairs)
            return
        # A small batch does not start every worker. It keeps two, since with one joblib would
        # score in this process, which a crash would then end.
        n_workers = max(2, min(n_workers, len(pairs) // _USUAL_PAIRS_PER_TASK))
        # Dask sends a partial function with every task. If the scorer were an argument, Dask
        # would store it on one worker, and lose it if that worker died.
        run_tasks = partial(_run_tasks, partial(_score_task, scorer), n_workers)
        tasks = _split_into_tasks(pairs, n_workers)
        with _one_thread():  # If the workers are threads, this keeps the limit between their pairs.
            yield from _run_despite_crashes(run_tasks, tasks, scorer.name)


def _split_into_tasks(pairs: Sequence[FilePair], n_workers: int) -> Iterator[_Task]:
    """Keep a reference's tests in one task where possible, so that it is analysed only once."""
    usual_size = math.ceil(len(pairs) / (_MIN_TASKS_PER_WORKER * n_workers))
    usual_size = min(usual_size, _USUAL_PAIRS_PER_TASK)
    max_tests_together = min(math.ceil(len(pairs) / n_workers), _MAX_PAIRS_PER_TASK)
    task: _Task = []
    for _, group in groupby(pairs, key=lambda pair: pair.mixture or pair.reference):
        # A mixture is never split, since each part would have to score all of it.
        while together := list(islice(group, None if pairs[0].mixture else max_tests_together)):
            task += together
            if len(task) >= usual_size:
                yield task
                task = []
    if task:
        yield task


def _run_tasks(
    score_task: Callable[[_Task], list[PairResult]], n_workers: int, tasks: Iterable[_Task]
) -> Iterator[list[PairResult]]:
    """Yield each task's results, in order, from the joblib backend that is in use."""
    n_queued = _QUEUED_TASKS_PER_WORKER * n_workers
    if is_on_cluster():
        n_queued = max(n_queued, _MIN_QUEUED_TASKS_ON_CLUSTER)
    options: dict[str, object] = {"n_jobs": n_workers, "batch_size": 1, "pre_dispatch": n_queued}
    if is_on_local_pool():
        options |= {"initializer": _start_local_worker, "initargs": (os.getpid(),)}
    calls = (joblib.delayed(score_task)(task) for task in tasks)
    try:
        parallel = joblib.Parallel(return_as="generator", **options)
    except ValueError:
        parallel = None

    if parallel is None:
        # Some backends, such as "multiprocessing", return nothing until all tasks are done. They
        # get the tasks in rounds, so that rows are still saved while the batch runs.
        with joblib.Parallel(**options) as parallel:
            while next_round := list(islice(calls, _TASKS_PER_WORKER_IN_A_ROUND * n_workers)):
                yield from parallel(next_round)
        return
    generator = parallel(calls)
    try:
        for results in generator:  # noqa: UP028 - `yield from` would close it before `finally`.
            yield results
    finally:
        # If the batch stops early, as after Ctrl-C, joblib warns that tasks were cancelled.
        with warnings.catch_warnings(action="ignore"):
            generator.close()


def _run_despite_crashes(
    run_tasks: _TaskRunner, new_tasks: Iterator[_Task], metric: str
) -> Iterator[PairResult]:
    """Yield every pair's result. A pair that kills its worker every time gets an error."""
    unfinished: deque[_Task] = deque()  # Tasks that were sent, and whose results have not come.

    def tasks_to_send(repeated_tasks: list[_Task]) -> Iterator[_Task]:
        yield from repeated_tasks
        for task in new_tasks:
            unfinished.append(task)
            yield task

    while True:
        try:
            for results in run_tasks(tasks_to_send(list(unfinished))):
                unfinished.popleft()
                yield from results
            return
        except Exception as error:
            if not _is_crash(error):
                raise
        # The cause may be any unfinished task, or something outside the batch. Run the tasks one
        # at a time until one crashes again, and then run that task's pairs one at a time.
        while unfinished:
            task = unfinished.popleft()
            if task_results := _run_alone(run_tasks, task):
                yield from task_results
                continue
            for pair in task:
                if pair_results := _run_alone(run_tasks, [pair]):
                    yield from pair_results
                else:
                    yield _crash_result(pair, metric)
            break


def _crash_result(pair: FilePair, metric: str) -> PairResult:
    result = PairResult(metric=metric, error=_CRASH_MESSAGE)
    if mixture := pair.mixture:
        references = [member.reference for member in mixture.pairs]
        source = mixture.sources[references.index(pair.reference)]
        result = replace(result, mixture=mixture.name, reference_source=source, test_source=source)
    return _with_files(result, pair, fingerprint_of(pair))


def _run_alone(run_tasks: _TaskRunner, task: _Task) -> list[PairResult] | None:
    """Return the results of one task, or None if its worker died."""
    try:
        (results,) = run_tasks([task])
    except Exception as error:
        if _is_crash(error):
            return None
        raise
    return results


def _is_crash(error: Exception) -> bool:
    # The classes are compared by name: joblib does not export its own, and Dask is optional.
    return type(error).__name__ in ("TerminatedWorkerError", "KilledWorker")


def _start_local_worker(parent_id: int) -> None:
    """Make a worker process leave Ctrl-C to its parent, and exit if the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def exit_with_parent() -> None:
        while os.getppid() == parent_id:
            time.sleep(_PARENT_CHECK_INTERVAL_S)
        os._exit(1)

    if os.name == "posix":  # On Windows, the parent's id does not change when the parent dies.
        threading.Thread(target=exit_with_parent, daemon=True).start()
    # If psutil is not installed, joblib's workers collect garbage every second. Freezing the
    # objects of the imported libraries keeps those collections short.
    gc.freeze()


def _score_task(scorer: Scorer, task: _Task) -> list[PairResult]:
    scorer = copy.deepcopy(scorer)  # It keeps its last reference, so threads cannot share it.
    return list(_score_in_order(scorer, task))


def _score_in_order(scorer: Scorer, pairs: Iterable[FilePair]) -> Iterator[PairResult]:
    """Yield each pair's result. Neighbours from one mixture are scored together."""
    for mixture, group in groupby(pairs, key=lambda pair: pair.mixture):
        if mixture is None:
            for pair in group:
                yield score_pair(scorer, pair)
        else:
            results = _score_mixture(cast(MixtureScorer, scorer), mixture)
            for pair in group:
                yield results[pair.reference]


def score_pair(scorer: Scorer, pair: FilePair) -> PairResult:
    """Score one pair in this process. If that fails, the result holds the error."""
    # This comes first, so that a file which is replaced during scoring counts as changed later.
    fingerprint = fingerprint_of(pair)
    if pair.error is not None:
        return _with_files(PairResult(metric=scorer.name, error=pair.error), pair, fingerprint)
    with _one_thread():
        try:
            result = scorer.result(*_clips(pair))
        except Exception as error:
            result = PairResult(metric=scorer.name, error=_text_for_row(error))
    return _with_files(result, pair, fingerprint)


def _score_mixture(scorer: MixtureScorer, mixture: Mixture) -> dict[str, PairResult]:
    """Return each reference's result. If one file fails, all do, since they share their gains."""
    pairs = mixture.pairs
    fingerprints = [fingerprint_of(pair._replace(mixture=mixture)) for pair in pairs]
    with _one_thread():
        try:
            for pair in pairs:
                if pair.error is not None:
                    raise ValueError(pair.error)
            references, estimates = zip(*map(_clips, pairs), strict=True)
            order, results = scorer.mixture_results(references, estimates)
        except Exception as error:
            order = list(range(len(pairs)))
            results = [PairResult(metric=scorer.name, error=_text_for_row(error))] * len(pairs)
    return {
        pair.reference: replace(
            _with_files(results[index], pair, fingerprints[index]),
            test=pairs[order[index]].test,
            mixture=mixture.name,
            reference_source=mixture.sources[index],
            test_source=mixture.sources[order[index]],
        )
        for index, pair in enumerate(pairs)
    }


def _clips(pair: FilePair) -> list[Clip]:
    return [as_stated(path, pair.raw, pair.allow_truncated) for path in pair.paths()]


def _text_for_row(error: Exception) -> str:
    """Return the text to save for an error. Raise an error that must stop the batch."""
    if isinstance(error, ImportError):  # A missing library is not the pair's fault.
        raise error
    _raise_hidden_interrupt(error)
    is_about_input = isinstance(error, ValueError | OSError) and str(error)
    return message_of(error) if is_about_input else repr(error)


def _with_files(result: PairResult, pair: FilePair, fingerprint: str | None) -> PairResult:
    return replace(result, reference=pair.reference, test=pair.test, fingerprint=fingerprint)


def _raise_hidden_interrupt(error: BaseException | None) -> None:
    """Compiled code can turn Ctrl-C into another error, which must not be saved as a result."""
    while error is not None:
        if isinstance(error, KeyboardInterrupt):
            raise error
        error = error.__context__


@contextmanager
def _one_thread() -> Iterator[None]:
    """Limit BLAS and OpenMP to one thread, since a batch runs whole pairs in parallel instead.

    OpenMP's limit belongs to each thread. But BLAS has one limit for the whole process, and
    threadpoolctl lets only the thread that set it restore it. So a thread leaves that limit
    alone while another one holds it. If two batches overlap, a pair of the second can then finish
    with more BLAS threads, which changes only its speed.
    """
    with ExitStack() as stack:
        if _BLAS_LIMIT_LOCK.acquire(blocking=False):
            stack.callback(_BLAS_LIMIT_LOCK.release)
            stack.enter_context(_thread_pools("blas").limit(limits=1))
        with _thread_pools("openmp").limit(limits=1):
            yield


@cache  # Finding the loaded libraries takes milliseconds, which is too long for every pair.
def _thread_pools(user_api: str) -> ThreadpoolController:
    return ThreadpoolController().select(user_api=user_api)
