"""On a real Dask cluster of two worker processes on the loopback address."""

import os
import signal

import dask
import joblib
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_array_equal
from sklearn.pipeline import make_pipeline

import skpercept
from skpercept._utils import on_cluster
from skpercept.batch._parallel import score_pairs
from skpercept.batch._results import ResultsFile
from skpercept.datasets import load_pairs
from tests.batch.scorers import ScriptedScorer, scripted_pairs

pytestmark = pytest.mark.slow
LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture(scope="module")
def cluster():
    # One death is enough for the scheduler to give a task up, which keeps the tests short.
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
    ):
        yield cluster


def n_tasks_run(cluster):
    return cluster.scheduler.n_tasks


def test_the_command_gives_the_local_results(cli, cluster, pairs_table):
    local, before = cli("batch", pairs_table, "--jobs", 1), n_tasks_run(cluster)
    remote = cli("batch", pairs_table, "--scheduler", cluster.scheduler_address)
    assert n_tasks_run(cluster) > before
    assert (remote.exit_code, remote.stdout) == (1, local.stdout)
    assert "warning: test1_20.wav against ref1.wav" in remote.stderr


@pytest.mark.filterwarnings("ignore::skpercept.AudioWarning")
def test_transformers_give_the_local_results(cluster, pairs_table):
    pairs = load_pairs(pairs_table).pairs[3:]
    steps = make_pipeline(skpercept.CochlearBandTransformer(), skpercept.BMTransformer())
    local, before = steps.transform(pairs), n_tasks_run(cluster)
    steps.set_params(cochlearbandtransformer__n_jobs=2, bmtransformer__n_jobs=2)
    with Client(cluster), joblib.parallel_config(backend="dask"):
        remote = steps.transform(pairs)
    assert n_tasks_run(cluster) >= before + 2
    for here, there in zip(local, remote, strict=True):
        assert_array_equal(here, there)


@pytest.mark.filterwarnings("ignore::skpercept.AudioWarning")
def test_no_row_is_lost_when_a_worker_is_killed(cluster, pairs_table, monkeypatch):
    pairs = load_pairs(pairs_table).pairs
    local, output = skpercept.score_batch(pairs), pairs_table.with_name("results.csv")
    with Client(cluster) as client, joblib.parallel_config(backend="dask"):
        client.run(skpercept.distance, *pairs[0])  # Else one could do it all as the other loads.
        victims, write = [min(client.run(os.getpid).values())], ResultsFile.write

        def kill_at_first_row(results, row):
            if victims:
                assert any(client.processing().values())
                os.kill(victims.pop(), signal.SIGKILL)
            write(results, row)

        monkeypatch.setattr(ResultsFile, "write", kill_at_first_row)
        remote = skpercept.score_batch(pairs * 40, output=output)
    assert not victims
    assert remote == local * 40
    assert len(output.read_text().splitlines()) == 1 + 240


def test_a_pair_that_kills_every_worker_gets_a_row(cluster, tmp_path):
    pairs = scripted_pairs(tmp_path, 4, {1: "crash"})
    with on_cluster(cluster.scheduler_address):
        rows = list(score_pairs(ScriptedScorer(), pairs, n_jobs=None))
    assert [row.distance for row in rows] == [0, None, 2, 3]
    assert os.getpid() not in {row.delay_ms for row in rows}


def test_a_cluster_with_one_thread_still_does_the_work():
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **LOOPBACK) as cluster,
        on_cluster(cluster.scheduler_address),
    ):
        assert joblib.Parallel()([joblib.delayed(os.getpid)()]) != [os.getpid()]
