import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import joblib
import pytest
from threadpoolctl import threadpool_info

from skpercept import score_batch
from skpercept._utils import is_on_cluster, mended_dask_backend
from skpercept.batch import FilePair
from skpercept.batch._parallel import score_pairs
from skpercept.batch._sources import into_mixtures
from tests.batch.scorers import ScriptedScorer, scripted_pairs


def results_of(pairs, n_jobs):
    return list(score_pairs(ScriptedScorer(), pairs, n_jobs=n_jobs))


@pytest.mark.parametrize("tests_per_reference", [[5] * 20, [1] * 80, [100], [6]])
def test_work_is_shared_and_a_reference_is_seldom_analysed_twice(tmp_path, tests_per_reference):
    analyses = []

    class CountingScorer(ScriptedScorer):
        last_reference = None

        def result(self, reference, test):
            if reference != self.last_reference:
                analyses.append(reference)
                self.last_reference = reference
            return super().result(reference, test)

    references = [str(i) for i, n in enumerate(tests_per_reference) for _ in range(n)]
    pairs = [FilePair(name, str(i), str(tmp_path)) for i, name in enumerate(references)]
    with joblib.parallel_config(backend="threading"):
        results = list(score_pairs(CountingScorer(), pairs, n_jobs=2))
    assert [result.distance for result in results] == list(range(len(pairs)))
    if len(tests_per_reference) > 1:
        assert len(analyses) == len(tests_per_reference)
    else:  # Both workers must get some of the tests, but each gets several together.
        assert 2 <= len(analyses) <= max(2, len(pairs) / 16)


@pytest.mark.slow
def test_a_dead_worker_costs_only_the_pair_that_kills_it(tmp_path):
    pairs = scripted_pairs(tmp_path, 40, {4: "crash-once", 31: "crash"})
    rows = results_of(pairs, 2)
    assert [row.distance for row in rows] == [None if i == 31 else i for i in range(40)]
    assert "crashed" in rows[31].error


@pytest.mark.slow
def test_the_rows_of_a_mixture_that_kills_its_worker_name_their_sources(tmp_path):
    files = {"song/bass": "1-crash", "song/vocals": "2-"}
    pairs = [FilePair(reference, test, str(tmp_path)) for reference, test in files.items()]
    rows = results_of(into_mixtures(pairs, "file", {}), 2)
    assert all("crashed" in row.error for row in rows)
    assert [(row.mixture, row.reference_source, row.test_source) for row in rows] == [
        ("song", "bass", "bass"),
        ("song", "vocals", "vocals"),
    ]


@pytest.mark.parametrize(
    "backend", ["sequential", "threading", pytest.param("loky", marks=pytest.mark.slow)]
)
def test_each_pair_keeps_its_own_findings_and_has_one_thread(tmp_path, monkeypatch, backend):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4")
    with joblib.parallel_config(backend=backend):
        results = results_of(scripted_pairs(tmp_path, 12, dict.fromkeys(range(12), "warn")), 2)
    assert [row.findings for row in results] == [(("timing", f"about {i}"),) for i in range(12)]
    assert {row.similarity for row in results} == {1}


def test_blas_gets_its_threads_back_after_overlapping_batches(tmp_path):
    first_began, second_began = threading.Event(), threading.Event()

    def batch(during):
        class WaitingScorer(ScriptedScorer):
            def result(self, reference, test):
                during()
                return super().result(reference, test)

        return list(score_pairs(WaitingScorer(), scripted_pairs(tmp_path, 1, {}), n_jobs=1))

    def wait_for_the_second():
        first_began.set()
        second_began.wait(60)

    def outlast_the_first():
        second_began.set()
        first.result()

    before = [pool["num_threads"] for pool in threadpool_info()]
    with ThreadPoolExecutor(1) as other_thread:
        first = other_thread.submit(batch, wait_for_the_second)
        assert first_began.wait(60)
        assert batch(outlast_the_first)[0].error is None
    assert [pool["num_threads"] for pool in threadpool_info()] == before


def test_an_unexpected_error_gets_a_row(tmp_path):
    rows = results_of(scripted_pairs(tmp_path, 2, {0: "memory"}), 1)
    assert [(row.distance, row.error) for row in rows] == [(None, "MemoryError()"), (1, None)]


def test_a_disguised_interrupt_gets_no_row(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        results_of(scripted_pairs(tmp_path, 1, {0: "interrupt"}), 1)


class BackendWithoutGenerators(joblib.ParallelBackendBase):
    """Like the backends of Ray and Spark, it can only return a whole list of results."""

    def effective_n_jobs(self, n_jobs):
        return n_jobs

    def submit(self, func, callback=None):
        result = func()
        callback(result)
        return types.SimpleNamespace(get=lambda timeout=None: result)


@pytest.mark.filterwarnings("ignore::skpercept.AudioWarning", "ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("in_config", [True, False], ids=["jobs in the config", "as an argument"])
@pytest.mark.parametrize(
    "backend",
    [
        "sequential",
        "threading",
        pytest.param("multiprocessing", marks=pytest.mark.slow),
        pytest.param("loky", marks=pytest.mark.slow),
        BackendWithoutGenerators(),
    ],
)
def test_every_backend_gives_the_same_rows(pairs_table, backend, in_config):
    expected = [row.to_dict() for row in score_batch(pairs_table)]
    with joblib.parallel_config(backend=backend, **({"n_jobs": 2} if in_config else {})):
        rows = score_batch(pairs_table, n_jobs=None if in_config else 2)
    assert [row.to_dict() for row in rows] == expected


def test_a_backend_without_generators_gives_rows_before_the_end(tmp_path):
    pairs = scripted_pairs(tmp_path, 1000, {999: "interrupt"})
    rows = []
    with joblib.parallel_config(BackendWithoutGenerators()), pytest.raises(KeyboardInterrupt):
        rows.extend(score_pairs(ScriptedScorer(), pairs, n_jobs=2))
    assert len(rows) > 800 and [row.distance for row in rows] == list(range(len(rows)))


@pytest.mark.parametrize(
    "private_names",
    [
        {},
        {"get_active_backend": lambda needed: None},
        {"get_active_backend": object},
    ],
    ids=["gone", "other arguments", "another result"],
)
def test_joblib_may_change_its_private_names(tmp_path, monkeypatch, private_names):
    monkeypatch.setitem(sys.modules, "joblib.parallel", types.SimpleNamespace(**private_names))
    with joblib.parallel_config(backend="threading"):
        results = results_of(scripted_pairs(tmp_path, 6, {}), 2)
    assert [row.distance for row in results] == list(range(6))


def test_joblib_may_change_the_methods_of_its_dask_backend():
    class DaskDistributedBackend(BackendWithoutGenerators):
        def submit(self, func, callback=None, priority=0):
            return super().submit(func, callback) if func else priority

    backend = DaskDistributedBackend()
    with joblib.parallel_config(backend), mended_dask_backend(), mended_dask_backend():
        assert is_on_cluster() and backend.submit(None, None, priority=3) == 3
        assert joblib.Parallel(2)(joblib.delayed(abs)(-n) for n in range(3)) == [0, 1, 2]
    assert backend.effective_n_jobs(1) == 1
