"""What auditory-v3 must hear, and how it explains itself. The sounds here are synthetic."""

import warnings

import numpy as np
import pytest
import soundfile
from scipy import signal

from skpercept import AudioWarning, compare, distance, make_metric, pairwise_distances
from skpercept.comparison import Scorer
from tests.auditory.plain_v3 import plain_distance
from tests.sounds import melody, noisy

RATE = 48000
TIME_S = np.arange(2 * RATE) / RATE
# Notes with a little bright noise, so that every band has sound.
VOICES = np.array([noisy(melody(2.0, RATE, seed=seed), 25, seed) for seed in range(6)], float)
MONO, STEREO = VOICES[:1], VOICES[:2] + VOICES[2]


def low_passed(sound, cutoff_hz):
    is_kept = np.fft.rfftfreq(sound.shape[1], 1 / RATE) < cutoff_hz
    return np.fft.irfft(np.fft.rfft(sound) * is_kept, sound.shape[1])


def clicked(sound, at):
    test = sound.copy()
    test[:, at : at + 24] += 1
    return test


def with_wow(sound):
    fine = signal.resample_poly(sound, 8, 1, axis=1)
    at = 8 * RATE * (TIME_S + 0.01 / (4 * np.pi) * np.sin(4 * np.pi * TIME_S))
    return np.array([np.interp(at, np.arange(len(channel)), channel) for channel in fine])


def ambisonic(azimuth_deg):
    azimuth = np.radians(azimuth_deg)
    return np.outer([1, np.sin(azimuth), 0, np.cos(azimuth)], VOICES[0])


# In each, another view dominates. The last entry is the cause that is known from the change.
CHANGES = {
    "noise": (MONO, noisy(MONO, 10, 9), "added"),
    "notes lost": (MONO, MONO * (np.sin(25 * TIME_S) < 0.3), "missing"),
    "low-pass": (STEREO, low_passed(STEREO, 8000), "bandwidth"),
    "low-pass at 3.5 kHz": (MONO, low_passed(MONO, 3500), "bandwidth"),
    "click": (MONO, clicked(MONO, 60000), "clicks"),
    "wow": (MONO, with_wow(MONO), None),
    "whistle": (MONO, MONO + 0.005 * np.sin(2 * np.pi * 3000 * TIME_S), "tones"),
    "inverted channel": (STEREO, STEREO * [[1], [-1]], "spatial"),
    "late channel": (MONO[[0, 0]], np.stack([MONO[0], np.roll(MONO[0], 30)]), "spatial"),
    "exchanged channels": (STEREO, STEREO[::-1], "spatial"),
    "centre and subwoofer exchanged": (VOICES, VOICES[[0, 1, 3, 2, 4, 5]], "spatial"),
    "source moved behind": (ambisonic(30), ambisonic(150), "spatial"),
    "faint": (MONO * 1e-3, noisy(MONO, 10, 9) * 3e-3, None),
}


def compared(reference, test, **options):
    return compare((reference, RATE), (test, RATE), align=False, **options)


@pytest.mark.filterwarnings("ignore:.*no sound in")
@pytest.mark.parametrize("name", CHANGES)
def test_it_equals_the_plain_version(name):
    reference, test, _ = CHANGES[name]
    model = make_metric("auditory-v3")
    model[0].set_params(remove_rumble=False, align=False)
    (found,) = model.predict([((reference, RATE), (test, RATE))])
    assert found == pytest.approx(plain_distance(reference, test), rel=1e-3)


@pytest.mark.parametrize("name", [name for name, change in CHANGES.items() if change[2]])
def test_it_hears_each_change_and_names_its_cause(name):
    reference, test, cause = CHANGES[name]
    result = compared(reference, test)
    assert result.distance > 1
    assert max(result.causes, key=result.causes.get) == cause, result.causes
    assert sum(result.causes.values()) == pytest.approx(1)
    score = Scorer(align=False).score((reference, RATE), (test, RATE))
    assert (score.distance, score.causes) == (result.distance, result.causes)


@pytest.mark.parametrize("gain", [1, 0.05])
def test_a_loud_added_sound_is_not_named_as_the_loss_of_the_rest(gain):
    rumble = low_passed(np.random.default_rng(0).standard_normal(MONO.shape), 600)
    for added in rumble, np.sin(2 * np.pi * 1000 * TIME_S):
        causes = compared(MONO, gain * (MONO + added * 8 * MONO.std() / added.std())).causes
        assert causes["added"] + causes["tones"] > 0.8, causes


def test_a_copy_at_another_level_has_no_cause():
    assert compared(STEREO, 0.3 * STEREO).causes == {}


@pytest.mark.parametrize("cutoff_hz", [3500, 8000, 12000])
def test_it_says_where_the_treble_is_lost(cutoff_hz):
    words = compared(MONO, low_passed(MONO, cutoff_hz)).cause_in_words
    assert words.startswith("mostly lost treble, above ")
    assert 1000 * float(words.split()[-2]) == pytest.approx(cutoff_hz, rel=0.04)


def test_identical_audio_and_older_metrics_have_no_causes():
    assert compared(MONO, MONO).causes == {}
    for metric in ("auditory-v2", "bm"):
        result = compared(MONO, noisy(MONO), metric=metric)
        assert (result.causes, result.cause_in_words) == ({}, None)


@pytest.mark.parametrize("at", [0, 2 * RATE - 24])
def test_a_click_at_an_end_counts_as_one_inside(at):
    sound = np.pad(MONO[:, :RATE], ((0, 0), (RATE // 2, RATE // 2)))
    inside = compared(sound, clicked(sound, RATE // 4)).distance
    assert compared(sound, clicked(sound, at)).distance > 0.7 * inside


@pytest.mark.parametrize("n_lost", [240, 530, 900])
def test_a_few_lost_milliseconds_at_the_end_count_no_more_than_inside(n_lost):
    sound = noisy(MONO, 0)
    at_the_end, inside = sound.copy(), sound.copy()
    at_the_end[:, -n_lost:] = inside[:, RATE : RATE + n_lost] = 0
    assert compared(sound, at_the_end).distance < 1.2 * compared(sound, inside).distance + 0.3


def test_a_nearly_silent_test_is_reported():
    with pytest.warns(AudioWarning, match="test .* is nearly silent"):
        assert [each.kind for each in compared(MONO, MONO * 1e-4).findings] == ["missing-sound"]


def test_channels_share_one_gain_and_pinned_metrics_say_that_they_mix_down(tmp_path):
    quiet_centre = VOICES * [[1], [1], [0.3], [1], [1], [1]]
    for name, sound in (("a.wav", VOICES), ("b.wav", quiet_centre), ("c.wav", VOICES / 8)):
        soundfile.write(tmp_path / name, sound.T, RATE, "FLOAT")
    a, b, c = (tmp_path / f"{name}.wav" for name in "abc")
    with warnings.catch_warnings(action="error"):
        assert distance(a, c) == 0 and distance(a, b) > 1
        assert pairwise_distances([a, b])[0, 1] == pytest.approx(distance(a, b), rel=1e-5)
    for metric in ("auditory-v1", "auditory-v2", "bm"):
        with pytest.warns(AudioWarning, match="6 channels .* mixed down"):
            assert [each.kind for each in compare(a, b, metric=metric).findings] == ["channels"]


def test_unequal_numbers_of_channels_are_mixed_down_and_one_can_be_chosen():
    scorer, six = Scorer(), (VOICES, RATE)
    for test in (MONO, STEREO):
        with pytest.warns(AudioWarning, match=f"has 6, .* has {len(test)}.*--channel"):
            assert scorer.score(six, (test, RATE)).distance > 1
    result = compare(six, (VOICES[2], RATE), channel=3)
    assert (result.distance, result.findings, result.metric) == (0, (), "auditory-v3 (channel=3)")
    with pytest.raises(ValueError, match="no channel 7"):
        distance(six, six, channel=7)


@pytest.mark.parametrize("room_tone_db", [-np.inf, -110])
def test_near_silence_is_not_amplified(room_tone_db):
    reference = np.random.default_rng(0).standard_normal(MONO.shape) * 10 ** (room_tone_db / 20)
    with pytest.warns(AudioWarning, match="no sound in"):
        results = [compared(reference, MONO * 10 ** (db / 20)) for db in (-100, -80, -70, -60, 0)]
    costs = [result.distance for result in results]
    assert np.all(np.diff(costs) > 0) and costs[0] < 0.1 and costs[-1] > 20, costs
    assert [each.kind for each in results[0].findings] == ["silent-reference"]
    with pytest.warns(AudioWarning, match="Pair 0: .*no sound in"):
        make_metric().predict([((reference, RATE), (MONO, RATE))])


@pytest.mark.parametrize("gain_db", [-40, -20, 30, 100])
def test_an_ordinary_difference_of_level_is_free(gain_db):
    assert compared(STEREO, STEREO * 10 ** (gain_db / 20)).distance < 1e-3


@pytest.mark.parametrize("hz", [100, 440, 3000])
def test_a_slightly_sharp_tone_is_closer_than_an_octave(hz):
    tone, sharp, octave = (np.sin(2 * np.pi * hz * 2 ** (c / 1200) * TIME_S) for c in (0, 10, 1200))
    assert compared(tone, sharp).distance < compared(tone, octave).distance / 1.5


def test_the_difference_shows_no_edge_of_a_detector():
    reference, other = np.random.default_rng(0).standard_normal((2, 8 * RATE))
    result = compared(reference, reference + 0.5 * other)
    profile = np.abs(result.difference).mean(axis=0)
    audible = (result.frequencies_hz > 200) & (result.frequencies_hz < 10000)
    steps = profile[audible][1:] / profile[audible][:-1]
    assert steps.min() > 0.85 and steps.max() < 1.15
    assert len({moment.frequency_hz for moment in result.worst_moments}) > 2
    np.testing.assert_allclose(np.abs(result.difference).sum(axis=1), result.frame_distance, 1e-4)


def test_a_long_pair_scores_as_when_it_is_held_whole(monkeypatch):
    reference = np.tile(STEREO, 11)[:, ::3]
    pair = (reference, 16000), (reference.clip(-0.2, 0.2), 16000)
    whole = compare(*pair)
    monkeypatch.setattr("skpercept.hearing._auditory.stages.MAX_CACHED_FRAMES", 100)
    monkeypatch.setattr("skpercept._scoring.auditory._MAX_KEPT_FRAMES", 100)
    in_parts = compare(*pair)
    assert in_parts.distance == pytest.approx(whole.distance, rel=1e-5)
    np.testing.assert_allclose(in_parts.frame_distance, whole.frame_distance, rtol=1e-3)
