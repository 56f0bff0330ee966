"""Alignment as users meet it: delays, missing and extra sound, and the scores that result."""

import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal

from skpercept import AudioWarning, compare, distance
from skpercept.audio import load
from tests.audio.conftest import RATE
from tests.sounds import melody, noisy

pytestmark = pytest.mark.filterwarnings("error::skpercept.AudioWarning")
HIGH_RATE = 48000


def late(sound, n_samples):
    return np.concatenate([np.zeros(n_samples, np.float32), sound])


def vocoded(sound, seed=0):
    """The same short-time spectrum with random phases: nothing of the waveform is left."""
    spectra = signal.stft(sound, nperseg=512, noverlap=384)[2]
    phases = np.exp(2j * np.pi * np.random.default_rng(seed).random(spectra.shape))
    return signal.istft(np.abs(spectra) * phases, nperseg=512, noverlap=384)[1][: len(sound)]


def delay_samples(reference, test, rate=RATE):
    with warnings.catch_warnings(action="ignore", category=AudioWarning):
        return round(compare(reference, test, sample_rate=rate, metric="bm").delay_ms * rate / 1000)


# auditory-v3 takes a clip near -70 dBFS for silence. The sound's own level is -21 dBFS.
@pytest.mark.parametrize(
    ("metric", "lowest_db"),
    [("auditory", -40), ("auditory-v2", -80), ("bm", -80)],
    indirect=["metric"],
)
@given(delay=st.integers(0, 6 * RATE), sign=st.sampled_from([1, -1]), data=st.data())
def test_delay_level_and_polarity_do_not_count(sound, metric, same, lowest_db, delay, sign, data):
    gain_db = data.draw(st.floats(lowest_db, 80))
    test = sign * 10 ** (gain_db / 20) * late(sound, delay)
    result = compare(sound, test, sample_rate=RATE, metric=metric)
    assert result.distance < same
    assert result.delay_ms == pytest.approx(1000 * delay / RATE, abs=0.011)


@given(lead=st.integers(1, 5 * RATE))
def test_a_negative_delay_does_not_count(sound, metric, same, lead):
    result = compare(late(sound, lead), sound, sample_rate=RATE, metric=metric)
    assert result.distance < same
    assert result.delay_ms == pytest.approx(-1000 * lead / RATE, abs=0.011)


@given(delay=st.integers(0, 3 * RATE), snr_db=st.floats(-5, 30), seed=st.integers(0, 99))
def test_the_delay_is_exact_in_noise(delay, snr_db, seed):
    sound = melody(2.0, seed=seed)
    assert delay_samples(sound, noisy(late(sound, delay), snr_db)) == delay


@pytest.mark.parametrize("delay", [0, 1, 777, 50_001])
@pytest.mark.parametrize("kind", ["noise", "tone", "bass", "sweep", "click", "short", "swell"])
def test_the_delay_is_exact_for_plain_signals(kind, delay):
    time = np.arange(2 * RATE) / RATE
    sound = {
        "noise": np.random.default_rng(0).standard_normal(len(time)),
        "tone": np.sin(2 * np.pi * 440 * time),
        "bass": np.sin(2 * np.pi * 55 * time) * np.exp(-time),
        "sweep": signal.chirp(time, 100, 2, 8000),
        "click": np.eye(1, len(time), 30_000)[0],
        "short": melody(0.1),
        "swell": np.sin(2 * np.pi * np.outer([220, 330, 471], time)).sum(0) * np.hanning(len(time)),
    }[kind]
    assert delay_samples(sound, late(sound, delay)) == delay
    assert delay_samples(sound, noisy(sound, 10)) == 0


@pytest.mark.parametrize("delay", [0, 300, 13_230, 60_000])
@pytest.mark.parametrize("period_s", [0.1, 0.25, 0.5])
def test_repeating_music_gets_no_false_delay(period_s, delay):
    loop = np.tile(melody(period_s), round(6 / period_s))
    assert delay_samples(loop, noisy(late(loop, delay))) == delay
    assert delay_samples(loop, noisy(late(loop, delay)[: len(loop)])) == delay
    assert delay_samples(loop, noisy(late(loop, delay)[: len(loop) // 2])) == delay


@pytest.mark.parametrize("seed", range(6))
def test_a_vocoder_gets_no_false_delay_and_a_true_delay_is_found(seed):
    sound = melody(3.0, seed=seed)
    assert delay_samples(sound, vocoded(sound)) == 0
    assert delay_samples(sound, late(vocoded(sound), 30_000)) == pytest.approx(30_000, abs=300)


@pytest.mark.parametrize("seconds", [0.3, 1.0, 3.0])
@pytest.mark.slow
def test_unrelated_clips_are_not_shifted(seconds):
    for seed in range(0, 30, 2):
        a, b = (melody(seconds, HIGH_RATE, seed=s) for s in (seed, seed + 1))
        with pytest.warns(AudioWarning, match="could not be lined up.*--no-align"):
            result = compare(a, b, sample_rate=HIGH_RATE)
        assert result.alignment == "none"
        assert result.distance == distance(a, b, sample_rate=HIGH_RATE, align=False)


def test_alignment_and_level_matching_can_be_turned_off(sound, metric, same):
    shifted = late(sound, 3000)[: len(sound)]
    result = compare(sound, shifted, sample_rate=RATE, metric=metric, align=False)
    assert result.delay_ms == 0
    assert result.distance > same
    assert distance(sound, sound / 4, sample_rate=RATE, metric=metric, match_level=False) > same


@pytest.mark.parametrize(("part", "lost"), [("end", slice(60_000, None)), ("start", slice(30_000))])
def test_a_missing_part_counts_as_silence(sound, metric, same, part, lost):
    silenced = sound.copy()
    silenced[lost] = 0
    expected = distance(sound, silenced, sample_rate=RATE, metric=metric, align=False)
    with pytest.warns(AudioWarning, match=rf"missing 0\.6\d s at the {part}"):
        found = distance(sound, np.delete(sound, lost), sample_rate=RATE, metric=metric)
    assert found == pytest.approx(expected, rel=0.02)
    assert found > same


def test_sound_outside_the_reference_warns_and_is_not_scored(sound, metric, same):
    beep = np.sin(np.arange(RATE) / 5)
    with pytest.warns(AudioWarning, match="beyond the end"):
        assert distance(sound, np.append(sound, beep), sample_rate=RATE, metric=metric) < same
    with pytest.warns(AudioWarning, match="before the start"):
        assert distance(sound, np.append(beep, sound), sample_rate=RATE, metric=metric) < same


def test_dropped_audio_counts_as_silence_and_the_rest_stays_aligned():
    sound = melody(6.0, HIGH_RATE)
    lost = np.concatenate([np.arange(start, start + 2400) for start in (50_000, 130_000, 220_000)])
    silenced = sound.copy()
    silenced[lost] = 0
    with pytest.warns(AudioWarning, match=r"drops 0\.1\d s"):
        found = distance(sound, np.delete(sound, lost), sample_rate=HIGH_RATE)
    assert found == pytest.approx(distance(sound, silenced, sample_rate=HIGH_RATE), rel=0.25)


def test_inserted_audio_counts_and_the_rest_stays_aligned():
    sound = melody(6.0, HIGH_RATE)
    with pytest.warns(AudioWarning, match=r"inserts 0\.10 s"):
        result = compare(sound, np.insert(sound, 144_000, np.zeros(4800)), sample_rate=HIGH_RATE)
    assert result.worst_moments[0].time_s == pytest.approx(3.0, abs=0.1)
    assert result.frame_distance[result.times_s > 4].mean() < result.frame_distance.max() / 50


@pytest.mark.parametrize("clock_hz", [HIGH_RATE - 10, HIGH_RATE + 10])
@pytest.mark.slow
def test_a_drifting_clock_is_followed(clock_hz):
    sound = melody(70.0, HIGH_RATE)
    drifted = load((sound, clock_hz), sample_rate=HIGH_RATE)[0]
    same = 0.1 * distance(sound, noisy(sound), sample_rate=HIGH_RATE)
    with pytest.warns(AudioWarning, match="clock error"):
        assert distance(sound, drifted, sample_rate=HIGH_RATE) < same


def test_a_dropout_in_repeating_music_is_not_patched_from_another_bar():
    loop = np.tile(melody(0.5, HIGH_RATE), 8)
    test = loop.copy()
    test[70_000:100_000] = 0
    expected = distance(loop, test, sample_rate=HIGH_RATE, align=False)
    assert distance(loop, test, sample_rate=HIGH_RATE) == expected


@given(
    lengths=st.tuples(*[st.sampled_from([1, 2, 95, 97, 500, 1024, 5000, 30_000])] * 2),
    rate=st.sampled_from([8000, RATE, HIGH_RATE, 384_000]),
    start=st.integers(0, 5000),
)
def test_any_two_lengths_give_a_finite_distance(sound, metric, lengths, rate, start):
    reference, test = sound[1000:][: lengths[0]], sound[start:][: lengths[1]]
    with warnings.catch_warnings(action="ignore", category=AudioWarning):
        assert 0 <= distance(reference, test, sample_rate=rate, metric=metric) < np.inf


def test_the_shared_tests_get_their_known_delays(shared):
    speech, vocals = shared / "rated/speech_codecs/audio", shared / "rated/sisec2018_vocals/audio"
    with warnings.catch_warnings(action="ignore", category=AudioWarning):
        for test in speech.glob("*/prop_13.flac"):
            assert compare(test.with_name("reference.flac"), test).delay_ms == 0
        for test in sorted(vocals.glob("*/MELO.flac"))[:4]:
            result = compare(test.with_name("reference.flac"), test, metric="bm")
            assert result.delay_ms == pytest.approx(2048 / 44.1)


@pytest.mark.parametrize("seconds", [0.2, 0.5, 1.0, 1.6])
@pytest.mark.parametrize("kind", ["silence", "noise", "repeat", "cut"])
def test_a_long_jump_is_found_and_reported(kind, seconds):
    sound, n = melody(8.0, HIGH_RATE), round(seconds * HIGH_RATE)
    middle = {
        "silence": np.zeros(n),
        "noise": 0.1 * np.random.default_rng(0).standard_normal(n),
        "repeat": sound[3 * HIGH_RATE - n : 3 * HIGH_RATE],
        "cut": [],
    }[kind]
    n_cut = n if kind == "cut" else 0
    test = np.concatenate([sound[: 3 * HIGH_RATE], middle, sound[3 * HIGH_RATE + n_cut :]])
    # So large a change also moves the clip's level, which would show in every frame.
    with pytest.warns(AudioWarning) as caught:
        result = compare(sound, test, sample_rate=HIGH_RATE, match_level=False)
    (words,) = (str(warning.message).split() for warning in caught)
    assert words[3] == ("drops" if kind == "cut" else "inserts")
    assert float(words[4]) == pytest.approx(seconds, abs=0.011)
    assert result.delay_ms == 0
    assert result.frame_distance[result.times_s > 7].mean() < result.frame_distance.max() / 10


ENDS_LOUDLY = melody(4.0, HIGH_RATE) + np.sin(np.arange(4 * HIGH_RATE) / 20) / 10


def test_a_lost_last_frame_counts_for_little_in_v2():
    sound, options = ENDS_LOUDLY, {"sample_rate": HIGH_RATE, "metric": "auditory-v2"}
    same = 0.1 * distance(sound, noisy(sound), **options)
    assert 0 < distance(sound, sound[:-512], **options) < same
    assert 0 < distance(sound, sound[512:], **options) < same


def test_a_lost_last_frame_is_heard_as_missing_sound_in_v3():
    """Unlike auditory-v2, it does not fade out the ends of a clip."""
    sound = ENDS_LOUDLY
    from_noise = distance(sound, noisy(sound), sample_rate=HIGH_RATE)
    for test in (sound[:-512], sound[512:]):
        result = compare(sound, test, sample_rate=HIGH_RATE)
        assert 0 < result.distance < from_noise
        assert max(result.causes, key=result.causes.get) == "missing"
