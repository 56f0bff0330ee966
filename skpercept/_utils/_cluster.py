"""Running joblib's tasks on a Dask cluster.

joblib has no public way to reach the backend that is in use, so this module relies on some of its
private parts. If a release of joblib changes them, its backend is used as it is.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

from skpercept._utils._imports import require

_CONNECT_TIMEOUT_S = 10
_WORKER_TIMEOUT_S = 60


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """Send joblib's tasks to the Dask scheduler at ``address``. With None, change nothing."""
    if address is None:
        yield
        return
    import logging
    from concurrent.futures import CancelledError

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
                f"The scheduler at {address} has no worker. Start one with: dask worker {address}"
            ) from error
        try:
            with joblib.parallel_config(backend="dask", n_jobs=-1), mended_dask_backend():
                yield
        except (CancelledError, distributed.KilledWorker) as error:
            # A client that has lost its scheduler logs a long traceback when it is closed.
            logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
            raise OSError(f"The cluster at {address} lost the work: {error}") from error


def is_on_cluster() -> bool:
    """Whether joblib now sends its tasks to Dask. False if that cannot be found out."""
    return _active_backend("DaskDistributedBackend") is not None


def is_on_local_pool() -> bool:
    """Whether joblib now uses its default pool of processes. False if that cannot be found out."""
    return _active_backend("LokyBackend") is not None


@contextmanager
def mended_dask_backend() -> Iterator[None]:
    """Work around two faults of joblib's Dask backend, if that is the backend in use.

    It waits for ever for a task that the scheduler has abandoned, because the task killed every
    worker that ran it. And if the cluster has only one thread, it runs the tasks in this process.
    """
    backend = _active_backend("DaskDistributedBackend")
    wrappers = {"submit": _submit_and_report_errors, "effective_n_jobs": _at_least_two_jobs}
    wrapped = []
    for name, wrapper in wrappers.items():
        with suppress(AttributeError):  # There is no Dask backend, or it has no such method.
            if name not in backend.__dict__:  # Otherwise an enclosing block has wrapped it.
                setattr(backend, name, partial(wrapper, getattr(backend, name)))
                wrapped.append(name)
    try:
        yield
    finally:
        for name in wrapped:
            delattr(backend, name)


def _active_backend(class_name: str) -> Any:
    """Return joblib's active backend if its class has this name, and otherwise None."""
    try:
        from joblib.parallel import get_active_backend

        backend, _ = get_active_backend()
    except (ImportError, TypeError, ValueError):
        return None
    return backend if type(backend).__name__ == class_name else None


def _submit_and_report_errors(submit: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """Submit a task, and call joblib's callback also if the task ends with an error."""
    future = submit(*args, **kwargs)
    callback = kwargs.get("callback")

    def report_error(finished: Any) -> None:
        if callback is not None and not finished.cancelled() and finished.exception() is not None:
            callback(finished.exception())

    if hasattr(future, "add_done_callback"):
        future.add_done_callback(report_error)
    return future


def _at_least_two_jobs(effective_n_jobs: Callable[..., int], *args: Any, **kwargs: Any) -> int:
    """joblib does not use a backend that reports one job. It runs the tasks itself instead."""
    return max(2, effective_n_jobs(*args, **kwargs))
