import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpercept.audio import open_signal
from skpercept.experiment._cut_points import choose_starts

RATE = 8000


def starts_s(sound, *, duration_s=1.5, interval_s=10, n_clips=3):
    starts = choose_starts(
        open_signal(sound, sample_rate=RATE, n_channels=1),
        clip_length=round(duration_s * RATE),
        interval_s=interval_s,
        n_clips=n_clips,
        silence_db=-60,
    )
    return np.array(starts) / RATE


def hum(seconds):
    return 0.3 * np.sin(np.arange(round(seconds * RATE)) * np.pi / 10)


def test_clips_come_from_candidates_spread_over_the_track():
    found = starts_s(hum(90))
    assert list(found // 30) == [0, 1, 2]
    assert np.all(found % 10 <= 1)


@pytest.mark.parametrize(("seconds", "n_clips"), [(1.49, 0), (1.5, 1), (11.4, 1), (11.5, 2)])
def test_a_short_track_gives_what_it_has(seconds, n_clips):
    assert len(starts_s(hum(seconds))) == n_clips


@pytest.mark.parametrize("first_onset_s", [0.13, 0.31, 0.44])
def test_cuts_fall_just_before_notes(first_onset_s):
    since_onset_s = (np.arange(33 * RATE) / RATE - first_onset_s) % 0.5
    found = starts_s(hum(33) * np.exp(-since_onset_s / 0.2))
    assert len(found) == 3
    assert np.all((first_onset_s - found) % 0.5 < 0.04)


@pytest.mark.parametrize("level", [0, 0.005], ids=["digital silence", "room noise"])
def test_silence_is_skipped(level):
    sound = level * hum(60)
    for start_s in (4, 35):
        sound[start_s * RATE : (start_s + 4) * RATE] = hum(4)
    found = starts_s(sound)
    assert len(found) == 2
    assert np.all((found > [3.5, 34.5]) & (found < [6.5, 37.5]))


@pytest.mark.parametrize("sound", [0 * hum(5), hum(5) / 1000, 0 * hum(5) + 0.5])
def test_silence_dither_and_an_offset_give_no_clip(sound):
    assert len(starts_s(sound)) == 0


@given(st.floats(0.05, 2), st.floats(1, 3), st.floats(1, 8), st.integers(1, 5))
def test_clips_lie_inside_the_track_and_apart(duration_s, spacing, n_durations, n_clips):
    sound = np.random.default_rng(0).normal(0, 0.1, round(duration_s * n_durations * RATE))
    found = starts_s(sound, duration_s=duration_s, interval_s=spacing * duration_s, n_clips=n_clips)
    assert 1 <= len(found) <= n_clips
    gaps = np.diff(np.round(found * RATE), append=len(sound))
    assert np.all(gaps >= round(duration_s * RATE))
