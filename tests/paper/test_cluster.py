from contextlib import contextmanager

import dask
import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal

from skpercept import BMTransformer, LinearPerceptualMetric, ParametricBMMetric
from tests.paper.frames import rated_frames


@pytest.fixture(scope="module")
def client():
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        # As in docs/batch.md. Otherwise Dask may drop the frames between two trainings.
        dask.config.set({"distributed.scheduler.active-memory-manager.start": False}),
        LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster,
        Client(cluster) as client,
    ):
        yield client


@contextmanager
def tasks_run(client):
    """Collect the tasks that run in this block.

    Dask's own context manager selects them by time, and can include earlier ones.
    """
    n_before, keys = len(client.get_task_stream()), []
    yield keys
    keys += [task["key"] for task in client.get_task_stream()[n_before:]]


@pytest.mark.parametrize("kind", [LinearPerceptualMetric, ParametricBMMetric])
@pytest.mark.slow
def test_trainings_equal_the_local_ones_and_frames_travel_once_a_worker(kind, client, monkeypatch):
    X, y, _ = rated_frames()
    X = [np.tile(pair, (1, 50, 1)) for pair in X]
    n_frames = sum(pair.shape[1] for pair in X)
    settings = {"batch_size": 64, "max_updates": 200, "random_state": 0}
    expected = kind(**settings).fit(X, y)

    sent, scatter = [], client.scatter

    def note_and_scatter(data, **options):
        if isinstance(data, np.ndarray) and len(data) == n_frames:
            sent.append(data.nbytes)
        return scatter(data, **options)

    def bytes_from_peers():
        return sum(
            client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values()
        )

    monkeypatch.setattr(client, "scatter", note_and_scatter)
    before = bytes_from_peers()
    with tasks_run(client) as keys, joblib.parallel_config(backend="dask"):
        found = kind(**settings).fit(X, y)
    assert_array_equal(found.predict(X[:4]), expected.predict(X[:4]))
    assert_array_equal(found.validation_scores_, expected.validation_scores_)
    assert len(keys) == 9
    assert len(sent) == 1
    assert bytes_from_peers() - before < 1.5 * sent[0]


def test_the_membrane_runs_on_the_cluster(client):
    X, _, _ = rated_frames(n_clips=2)
    with tasks_run(client) as keys, joblib.parallel_config(backend="dask"):
        found = BMTransformer().transform(X)
    assert keys
    assert all(map(np.array_equal, found, BMTransformer().transform(X)))


@pytest.mark.slow
def test_train_with_a_scheduler_writes_the_same_file(client, cli, rated_audio, tmp_path):
    words = ("train", rated_audio["table"], "-m", "linear", "--max-updates", 10)
    assert cli(*words, "-o", tmp_path / "local.json", "-j", 1).exit_code == 0
    with tasks_run(client) as keys:
        result = cli(*words, "-o", tmp_path / "far.json", "--scheduler", client.scheduler.address)
    assert result.exit_code == 0
    assert sum("train" in str(key) for key in keys) == 6
    assert (tmp_path / "far.json").read_bytes() == (tmp_path / "local.json").read_bytes()
