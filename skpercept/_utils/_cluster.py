"""Running joblib's tasks on a Dask cluster."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager

from skpercept._utils._imports import require

_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 60


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """Send joblib's tasks to the Dask scheduler at ``address``. With None, change nothing."""
    if address is None:
        yield
        return
    import joblib

    distributed = require("distributed", extra="dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise OSError(f"Cannot reach a Dask scheduler at {address}: {error}") from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_WORKER_TIMEOUT_S)
        except TimeoutError as error:
            raise OSError(
                f"The scheduler at {address} has no worker; start one with: dask worker {address}"
            ) from error
        try:
            with joblib.parallel_config(backend="dask", n_jobs=-1), mended_dask_backend():
                yield
        except (CancelledError, distributed.KilledWorker) as error:
            # Closing a client that has lost its scheduler logs a traceback that adds nothing.
            logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
            raise OSError(f"The cluster at {address} lost the work: {error}") from error


def is_on_cluster() -> bool:
    """Whether joblib's tasks now go to Dask."""
    from joblib.parallel import get_active_backend

    return type(get_active_backend()[0]).__name__ == "DaskDistributedBackend"


@contextmanager
def mended_dask_backend() -> Iterator[None]:
    """Mend two habits of joblib's Dask backend while it is in use. Others are left alone.

    It waits for ever for a task that the scheduler has given up because it kills every worker.
    And it runs tasks in this process when the cluster has just one thread.
    """
    from joblib.parallel import get_active_backend

    backend = get_active_backend()[0]
    if not is_on_cluster() or "submit" in vars(backend):
        yield
        return
    submit, effective_n_jobs = backend.submit, backend.effective_n_jobs

    def submit_and_report(task: object, callback: Callable[[object], None]) -> Future[object]:
        def report(future: Future[object]) -> None:
            if future.exception() is not None:
                callback(future.exception())

        future = submit(task, callback=callback)
        future.add_done_callback(report)
        return future

    backend.submit = submit_and_report
    backend.effective_n_jobs = lambda n_jobs: max(2, effective_n_jobs(n_jobs))
    try:
        yield
    finally:
        del backend.submit, backend.effective_n_jobs
