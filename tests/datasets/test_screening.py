"""Tables in the form that `skpercept export` writes, with synthetic ratings."""

import warnings
from statistics import fmean, stdev

import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpercept.datasets import load_ratings


def means(*hidden_scores, copy="r"):
    lines = ["reference,test,score,n_listeners,score_sd"]
    for clip, scores in enumerate(hidden_scores):
        sd = round(stdev(scores), 4) if len(scores) > 1 else ""
        lines += [f"r{clip}.wav,{copy}{clip}.wav,{fmean(scores):.4f},{len(scores)},{sd}"]
        lines += [f"r{clip}.wav,t{clip}.wav,40,{len(scores)},{sd}"]
    return "\n".join(lines)


def each_rating(*hidden_scores):
    lines = ["reference,test,score,listener"]
    for clip, scores in enumerate(hidden_scores):
        for listener, score in enumerate(scores, start=1):
            lines += [f"r{clip}.wav,r{clip}.wav,{score},{listener}"]
            lines += [f"r{clip}.wav,t{clip}.wav,40,{listener}"]
    return "\n".join(lines)


def warnings_of(path):
    with warnings.catch_warnings(record=True, action="always") as caught:
        load_ratings(path)
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize("scores", [[60], [100, 100, 40], [100, 100, 89], [100] * 19 + [60]])
def test_a_miss_is_seen_in_the_mean_or_in_the_spread(table, tmp_path, scores):
    (warning,) = warnings_of(table(means([100, 95], scores), "my test.sqlite"))
    assert "1 of the 2 hidden references" in warning
    assert f"skpercept export '{tmp_path / 'my test.sqlite'}' --screen" in warning


@given(st.lists(st.sampled_from([90, 100]) | st.floats(90, 100), min_size=1, max_size=30))
def test_careful_listeners_get_no_warning(table, scores):
    assert not warnings_of(table(means(scores)))


def test_a_copy_of_the_reference_is_a_hidden_reference(table):
    for name, content in {"r0.wav": "sound", "c0.wav": "sound", "t0.wav": "noise"}.items():
        table(content, name=name)
    (warning,) = warnings_of(table(means([100, 20], copy="c")))
    assert "1 of the 1 hidden references" in warning


def test_a_row_for_each_rating_shows_who_fails(table):
    # The first listener misses 1 of 7, which is under 15%, and the third misses 2.
    scores = [[50, 90, 89], [100, 100, 20], *[[100, 100, 100]] * 5]
    (warning,) = warnings_of(table(each_rating(*scores)))
    assert "listener 3 rated" in warning and "export DATABASE --screen" in warning
    assert not warnings_of(table(each_rating(*(row[:2] for row in scores))))


def test_a_screened_export_gets_no_warning(table):
    assert not warnings_of(table(means([100, 50]), name="ratings-screened-2.csv"))


def test_screening_a_table_points_to_the_export(table):
    with pytest.raises(ValueError, match="skpercept export DATABASE --screen"):
        load_ratings(table(means([100, 50])), screen=True)
