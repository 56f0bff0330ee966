import numpy as np
import pytest
from scipy import stats

from skpercept.comparison import Scorer
from skpercept.ranking import Gap, RankedSystem, Ranking
from skpercept.ranking._statistics import gaps_between, mean_intervals, winner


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


@pytest.mark.parametrize(
    ("n_clips", "n_systems"),
    [
        (20, 3),
        pytest.param(5, 2, marks=pytest.mark.slow),
        pytest.param(5, 10, marks=pytest.mark.slow),
        pytest.param(200, 2, marks=pytest.mark.slow),
        pytest.param(200, 10, marks=pytest.mark.slow),
    ],
)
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
    assert ranking_of([3, 4, 5, 6], gaps=gaps).verdict == (
        "No clear winner. On average, a is closest to the references, but its lead over b could be "
        "chance. The mean distance of b is 1 (33.3%) higher. In public listening tests, when one "
        "version of a clip had a distance 20 to 35% higher than another, listeners preferred the "
        "closer version in about 76% of cases. That figure is for single clips, and does not say "
        "how certain this ranking is. With these 5 clips, there is no statistically significant "
        "difference in distance between a and b, or among b, c and d. These systems may still "
        "sound different."
    )


def test_the_verdict_names_the_system_that_prevents_a_clear_winner():
    gaps = [Gap(*two, 1.0, (0.5, 1.5), 0.5 if two == "ac" else 0.01) for two in ["ab", "ac", "bc"]]
    assert "its lead over c could be chance." in ranking_of([3, 4, 5], gaps=gaps).verdict
    assert ranking_of([3, 4, 5]).verdict_parts()[-1] == (
        "Every difference in distance is statistically significant."
    )


def ranking_of(means, metric="auditory-v2", options=None, **fields):
    """A ranking of the systems a, b, c and so on, which have these distances on five clips."""
    names, distances = "abcd"[: len(means)], np.array([means] * 5, dtype=float)
    systems = [RankedSystem(name, 5, None, None, None, None) for name in names]
    fields = {"gaps": gaps_between(names, distances), "pairs": [], "left_out": {}} | fields
    scorer = Scorer(metric, **(options or {}))
    return Ranking(
        systems, clips=list("12345"), distances=distances, notes=[], scorer=scorer, **fields
    )


@pytest.mark.parametrize(
    ("means", "gap", "share"),
    [
        ([100, 104, 900], "less than 5%", "55% of cases, which"),
        ([100, 109], "5 to 10%", "60% of cases, which"),
        ([100, 111], "10 to 20%", "76% of cases."),
        ([100, 210], "more than 100%", "95% of cases."),
        ([0, 1], "more than 100%", "95% of cases."),
    ],
)
def test_the_verdict_says_how_often_listeners_agreed_with_such_a_gap(means, gap, share):
    words = f"{gap} higher than another, listeners preferred the closer version in about {share}"
    assert words in ranking_of(means).verdict


def test_agreement_is_claimed_only_where_it_was_measured():
    changed = ranking_of([1, 2], options={"align": False})
    assert changed.agreement is None and "has not been measured" in changed.verdict
    assert "listeners" not in ranking_of([1, 1]).verdict
    assert "used to tune the metric" in ranking_of([1, 2], "auditory-v1").verdict
    default = ranking_of([100, 115], "auditory").agreement  # The default must have been measured.
    assert default.gap_range == (0.1, 0.2) and default.in_sample
    assert "tune" not in ranking_of([1, 2]).verdict


def test_only_findings_that_set_systems_apart_are_in_the_verdict():
    shared = {"channels": list("12345"), "timing": ["1"]}
    findings = {"a": shared | {"timing": ["1", "4"]}, "b": shared, "c": shared | {"new": ["2"]}}
    cautions = ranking_of([1, 2, 3], findings=findings).verdict_parts()[1:-2]
    assert cautions == [
        "Caution: c (1 of 5 clips) has the finding 'new'.",
        "Caution: a (2 of 5 clips) has changed or uncertain timing.",
    ]


def test_a_summary_has_a_long_note_whole_and_on_one_line(tmp_path):
    ranking = ranking_of([1, 2])
    names = ", ".join(f"1089-134686-000{clip}_121-127105-0031.wav" for clip in range(10))
    ranking.notes.append(f"10 with no score for a\nb: {names}.")
    ranking.write_summary(tmp_path / "summary.md")
    last_line = (tmp_path / "summary.md").read_text().splitlines()[-1]
    assert last_line == f"- `10 with no score for a?b: {names}.`"


def test_a_systems_main_cause_is_that_of_most_of_its_distance():
    causes = [[None, "clicks"]] * 2 + [[None, "bandwidth"]] * 3
    ranking = ranking_of([0, 1], clip_causes=causes)
    assert ranking.causes == {"b": "bandwidth"}
    ranking.distances[0, 1] = 9
    assert [row[-1] for row in ranking.table()] == ["main cause", "-", "clicks"]
    assert [system["cause"] for system in ranking.to_dict()["systems"]] == [None, "clicks"]
