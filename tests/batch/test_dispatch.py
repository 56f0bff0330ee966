import joblib
import pytest

from skpercept.batch._dispatch import chunks, score_pairs
from skpercept.batch._rows import Pair
from skpercept.exceptions import AudioWarning
from tests.batch.scorers import ScriptedScorer, scripted_pairs


def outcomes(pairs, n_jobs):
    return list(score_pairs(ScriptedScorer(), pairs, n_jobs=n_jobs))


@pytest.mark.parametrize(
    ("tests_per_reference", "sizes"),
    [([5] * 20, [10] * 10), ([1] * 80, [8] * 10), ([100], [32, 32, 32, 4]), ([6], [3, 3])],
)
def test_tasks_keep_a_reference_with_its_tests(tests_per_reference, sizes):
    pairs = [Pair(str(i), str(j), "") for i, n in enumerate(tests_per_reference) for j in range(n)]
    tasks = list(chunks(pairs, 2))
    assert [len(task) for task in tasks] == sizes
    assert [pair for task in tasks for pair in task] == pairs


@pytest.mark.slow
def test_a_dead_worker_costs_only_the_pair_that_kills_it(tmp_path):
    pairs = scripted_pairs(tmp_path, 40, {4: "crash-once", 31: "crash"})
    rows = [row for row, _ in outcomes(pairs, 2)]
    assert [row.distance for row in rows] == [None if i == 31 else i for i in range(40)]
    assert "crashed" in rows[31].error


@pytest.mark.parametrize("backend", ["sequential", "threading", "loky"])
def test_each_pair_keeps_its_own_warnings_and_has_one_thread(tmp_path, monkeypatch, backend):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "4")
    with joblib.parallel_config(backend=backend):
        results = outcomes(scripted_pairs(tmp_path, 12, dict.fromkeys(range(12), "warn")), 2)
    assert [caught for _, caught in results] == [((AudioWarning, f"about {i}"),) for i in range(12)]
    assert {row.similarity for row, _ in results} == {1}


def test_an_unexpected_error_gets_a_row(tmp_path):
    rows = [row for row, _ in outcomes(scripted_pairs(tmp_path, 2, {0: "memory"}), 1)]
    assert [(row.distance, row.error) for row in rows] == [(None, "MemoryError()"), (1, None)]


def test_a_disguised_interrupt_gets_no_row(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        outcomes(scripted_pairs(tmp_path, 1, {0: "interrupt"}), 1)
