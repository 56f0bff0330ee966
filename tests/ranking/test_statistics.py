import numpy as np
import pytest
from scipy import stats

from skpercept.ranking._statistics import Gap, gaps_between, mean_intervals, winner
from skpercept.ranking._wording import verdict


def ranked(distances):
    distances = distances[:, np.argsort(distances.mean(axis=0))]
    return gaps_between("abcdefghij"[: distances.shape[1]], distances), distances


def test_intervals_and_tests_equal_scipys_with_holms_steps():
    rng = np.random.default_rng(1)
    gaps, distances = ranked(rng.uniform(5, 30, (8, 1)) + rng.normal([0, 1, 3], 1, (8, 3)))
    tests = [stats.ttest_rel(distances[:, b], distances[:, a]) for a, b in ((0, 1), (0, 2), (1, 2))]
    for gap, test in zip(gaps, tests, strict=True):
        assert gap.interval == pytest.approx(test.confidence_interval())
    low, middle, high = sorted(test.pvalue for test in tests)
    assert sorted(gap.p_value for gap in gaps) == pytest.approx(
        [3 * low, max(3 * low, 2 * middle), max(3 * low, 2 * middle, high)]
    )
    assert (
        pytest.approx(np.array(stats.ttest_1samp(distances, 0).confidence_interval()))
        == mean_intervals(distances).T
    )
    assert mean_intervals(distances)[0, 1] > mean_intervals(distances)[2, 0] and gaps[1].is_clear


@pytest.mark.parametrize(("n_clips", "n_systems"), [(5, 2), (5, 10), (20, 3), (200, 2), (200, 10)])
def test_equal_systems_seldom_have_a_winner(n_clips, n_systems):
    rng, n_runs = np.random.default_rng(0), 2000
    clips = rng.lognormal(2, 0.6, (n_runs, n_clips, 1))
    runs = clips * rng.lognormal(0, 0.2, (n_runs, n_clips, n_systems))
    assert np.mean([winner(ranked(run)[0]) is not None for run in runs]) <= 0.06


def test_rounding_is_no_difference_and_four_clips_are_too_few():
    clips = np.arange(10.0, 16.0)[:, None]
    assert winner(ranked(clips * [1, 1 + 1e-7])[0]) is None
    assert winner(ranked(np.add(clips, [0, 1]))[0]) == "a"
    assert ranked(np.add(clips[:4], [0, 100]))[0] == []


def test_the_verdict_joins_only_systems_that_are_all_tied():
    tied = {"ab", "bc", "bd", "cd"}
    gaps = [
        Gap(*two, 1.0, (0.5, 1.5), 0.5 if two in tied else 0.01)
        for two in ["ab", "ac", "ad", "bc", "bd", "cd"]
    ]
    assert verdict("abcd", np.array([[3.0, 4, 5, 6]] * 5), gaps) == (
        "No clear winner, though a's mean distance is 1 (25.0%) below b's. "
        "a and b cannot be told apart. b, c and d cannot be told apart."
    )
