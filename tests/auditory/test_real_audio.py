import runpy
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import hilbert
from scipy.stats import spearmanr

from skpercept import AudioWarning, compare, load_ratings, make_metric
from skpercept.audio import load
from skpercept.audio.codecs import round_trip

EXAMPLES = Path(__file__).parents[2] / "examples"
EXCERPTS = "castanets glock guitar harpsichord moonlight ravel sopr steely strauss".split()  # noqa: SIM905
HEARING = runpy.run_path(str(EXAMPLES / "benchmarks/hearing.py"))


def excerpts(*quick, among=EXCERPTS):
    return [pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in among]


@pytest.mark.filterwarnings("ignore::skpercept.AudioWarning")
@pytest.mark.parametrize("name", EXCERPTS)
@pytest.mark.slow
def test_the_distance_rises_down_every_ladder(shared, name):
    sound = load(shared / f"music/{name}.flac")[0][:, : 4 * 48000]
    found = runpy.run_path(str(EXAMPLES / "benchmarks/ladders.py"))["distances"](sound)
    for kind in ("mp3", "aac", "opus", "low-pass", "noise", "clipping"):
        assert np.all(np.diff(list(found[kind].values())) > 0), (kind, found[kind])
    assert found["other"]["dither"] < found["mp3"][128]
    assert found["low-pass"][19_100] < found["mp3"][128]


@pytest.mark.parametrize("name", excerpts("steely", "moonlight"))
def test_inaudible_changes_and_silence_do_not_count(shared, name):
    sound = load(shared / f"music/{name}.flac")[0][:, : 6 * 48000]
    found = HEARING["measure"](sound, names=HEARING["INAUDIBLE"])
    assert all(HEARING["passes"](change, [value]) for change, value in found.items()), found


def test_a_quarter_cycle_of_phase_is_not_taken_for_a_jump(shared):
    sound = load(shared / "music/harpsichord.flac")[0]
    result = compare(sound, hilbert(sound).imag, sample_rate=48000)
    assert (result.alignment, result.delay_ms) == ("exact", pytest.approx(0, abs=0.05))


def test_plain_changes_are_heard(shared):
    """Without the three minutes of a mute, on three excerpts and two talkers."""
    files = [shared / f"music/{name}.flac" for name in ("castanets", "guitar", "moonlight")]
    files += sorted(shared.glob("rated/voip/audio/*/reference.flac"))[:2]
    names = [name for name in HEARING["AUDIBLE"] if "mute" not in name]
    rows = [HEARING["measure"](load(file)[0][:, : 5 * 48000], names=names) for file in files]
    medians = {name: np.median([row[name] for row in rows]) for name in names}
    assert min(medians.values()) > 2, medians


@pytest.mark.slow
def test_a_seconds_mute_in_three_minutes_is_heard(shared):
    mute = "A second's mute in 3 minutes"
    assert HEARING["measure"](load(shared / "music/guitar.flac")[0], names=[mute])[mute] > 2


@pytest.mark.slow
def test_it_agrees_with_listeners(shared):
    """These tests were in view when the metric was designed, so the figures are in-sample."""
    script = runpy.run_path(str(EXAMPLES / "benchmarks/accuracy.py"))
    correlations, agreements = [], []
    for table in sorted(shared.glob("rated/*/ratings.csv")):
        data = load_ratings(table)
        with warnings.catch_warnings(action="ignore", category=AudioWarning):
            distances = make_metric("auditory-v3").predict(data.pairs)
        correlations.append(spearmanr(distances, data.target)[0])
        agreements += script["clear_preferences"](data, distances)
    assert np.mean(correlations) >= 0.77
    assert np.mean(agreements) >= 0.925


@pytest.mark.parametrize("name", excerpts("steely", among=("castanets", "guitar", "steely")))
def test_lost_treble_is_worse_than_a_good_codec_and_near_mushras_anchors(shared, name):
    sound = load(shared / f"music/{name}.flac")[0][:, : 5 * 48000]
    low_passed = runpy.run_path(str(EXAMPLES / "benchmarks/ladders.py"))["low_passed"]
    low, mid, high = (
        compare(sound, low_passed(sound, hz), sample_rate=48000) for hz in (3500, 7000, 12000)
    )
    fair, good = (
        compare(sound, round_trip(sound, 48000, codec="opus", bitrate_kbps=kbps), sample_rate=48000)
        for kbps in (32, 128)
    )
    assert mid.distance > 1.5 * fair.distance and high.distance > 1.5 * good.distance
    assert 12 < low.similarity < 28 and 28 < mid.similarity < 48
