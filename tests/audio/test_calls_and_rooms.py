"""Alignment through simulated calls and rooms, against the simulator's own timeline."""

import warnings

import numpy as np
import pytest
import soxr
from scipy import signal

from examples.benchmarks.channel import draw_faults, record
from skpercept import AudioWarning, compare
from skpercept.audio import AlignmentFeatures, Signal, align_test, load
from tests.audio.test_alignment import late, vocoded
from tests.sounds import melody, noisy

RATE = 16000


def phrases(n_phrases, rate=RATE, seed=0):
    """Tunes of 1.5 s with pauses of 0.4 s, as speech has."""
    parts = (melody(1.5, rate, seed=100 * seed + index) for index in range(n_phrases))
    return np.concatenate([np.pad(part, (0, round(0.4 * rate))) for part in parts])


def chord(seconds, rate):
    """Sustained notes with vibrato, and no onset after the first."""
    time = np.arange(seconds * rate) / rate
    notes = [(196, 4.7), (247, 5.3), (294, 5.9)]
    phases = [2 * np.pi * hz * time + np.sin(2 * np.pi * wobble * time) / 4 for hz, wobble in notes]
    return sum(np.sin(k * phase) / k for phase in phases for k in range(1, 10)) / 10


def aligned(reference, test, rate=RATE, **options):
    reference, test = (
        Signal(name, rate, iter([np.atleast_2d(x).astype(np.float32)]))
        for name, x in (("the reference", reference), ("the test", test))
    )
    options = {"align": True, "max_delay_s": None, "follow_drift": True} | options
    return align_test(AlignmentFeatures(reference), test, **options)


def scored(reference, test, rate=RATE, **options):
    with warnings.catch_warnings(action="ignore", category=AudioWarning):
        return compare(reference, test, sample_rate=rate, metric="auditory-v1", **options)


def assert_scores_as_if_perfectly_aligned(reference, rate, recording):
    """The tolerance is a tenth of the distance of white noise at 15 dB SNR."""
    right = scored(reference, recording.perfectly_aligned, rate, align=False).distance
    tolerance = scored(reference, noisy(reference), rate, align=False).distance / 10
    found = scored(reference, recording.test, rate).distance
    assert found == pytest.approx(right, abs=tolerance), recording.faults


def test_the_simulator_undoes_its_own_edits():
    sound = phrases(4)[None]
    recording = record(sound, RATE, ["delay", "pauses", "dropped"], np.random.default_rng(1))
    assert recording.faults.keys() == {"delay", "pauses", "dropped"}
    lost = recording.perfectly_aligned != sound
    assert 0 < lost.mean() < 0.05
    assert not recording.perfectly_aligned[lost].any()


@pytest.mark.parametrize("seed", range(16))
def test_faults_in_combination_score_as_if_perfectly_aligned(seed):
    rng, sound = np.random.default_rng(seed), phrases(3, seed=seed)[None]
    other = melody(4.0, RATE, seed=9999)[None]
    assert_scores_as_if_perfectly_aligned(
        sound, RATE, record(sound, RATE, draw_faults(rng), rng, other=other)
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["moonlight", "ravel", "sopr", "strauss"])
def test_sustained_music_is_found_in_a_room(shared, name):
    sound, rate = load(shared / f"music/{name}.flac", mono=True)
    faults = ["delay", "room", "band", "noise", "clock"]
    assert_scores_as_if_perfectly_aligned(
        sound, rate, record(sound, rate, faults, np.random.default_rng(0))
    )


@pytest.mark.parametrize("rate", [8000, 11025, 22050, 44100, 96000])
@pytest.mark.parametrize("is_vocoded", [False, True])
def test_pauses_that_change_are_followed_and_cost_nothing(rate, is_vocoded):
    sound = phrases(3)
    heard = noisy(vocoded(sound) if is_vocoded else sound, 20)
    sound, heard = (soxr.resample(x, RATE, rate) for x in (sound, heard))
    first, second, grown, shrunk = (round(s * rate) for s in (1.7, 3.55, 0.06, 0.1))
    test = np.concatenate([heard[:first], heard[first - grown : second], heard[second + shrunk :]])
    found = aligned(sound, test, rate)
    assert (found.alignment, found.notes) == ("changing", [])
    error_s = 0.008 if is_vocoded else 0.0002  # This vocoder smears each onset over 32 ms.
    assert np.divide(found.timeline.delays, rate) == pytest.approx([0, 0.06, -0.04], abs=error_s)
    assert found.timeline.gaps == found.timeline.insertions == ()


def test_a_sound_put_into_a_pause_counts():
    sound = phrases(3)
    test = np.insert(sound, round(1.7 * RATE), melody(0.2, RATE, seed=77))
    (note,) = aligned(sound, test).notes
    assert note.kind == "timing"
    assert "inserts 0.20 s" in note


def test_lost_and_extra_sound_have_their_own_kinds_of_note():
    sound, other = melody(4.0, RATE), melody(0.5, RATE, seed=77)
    with_gap = np.delete(sound, slice(2 * RATE, 2 * RATE + RATE // 10))
    for test, kinds in [
        (sound[RATE:], ["missing-sound"]),
        (with_gap, ["missing-sound"]),
        (np.append(sound, other), ["extra-sound"]),
        (np.append(other, sound[:-RATE]), ["missing-sound", "extra-sound"]),
    ]:
        assert [note.kind for note in aligned(sound, test).notes] == kinds


def test_advice_about_an_option_is_kept_apart_from_the_statement():
    reference, test = melody(1.0, RATE), melody(1.0, RATE, seed=1)
    (unlimited,) = aligned(reference, test).notes
    (limited,) = aligned(reference, test, max_delay_s=0.5).notes
    assert unlimited.kind == limited.kind == "unaligned"
    assert list(unlimited.advice) == ["--no-align"]
    assert list(limited.advice) == ["--max-delay", "--no-align"]
    assert "--" not in limited.statement


def test_a_vocoder_in_a_room_warns_that_its_delay_is_imprecise():
    sound = phrases(3)
    decay = 10 ** (-3 * np.arange(RATE) / RATE)  # A reverberation time of 1 s, and no direct sound.
    room = decay * np.random.default_rng(0).standard_normal(RATE)
    note = aligned(sound, signal.fftconvolve(vocoded(sound), room)).notes[0]
    assert (note.kind, list(note.advice)) == ("timing", ["--no-align"])
    assert "only to within about 20 ms" in note


def test_several_lost_packets_a_second_are_each_found():
    sound = melody(4.0, RATE) + 0.02 * np.random.default_rng(0).standard_normal(4 * RATE)
    starts = np.arange(RATE // 2, 7 * RATE // 2, RATE // 5)
    gaps = aligned(sound, np.delete(sound, starts[:, None] + np.arange(320))).timeline.gaps
    assert np.array(gaps) == pytest.approx(starts[:, None] + [0, 320], abs=0.004 * RATE)


@pytest.mark.parametrize(("rate", "ppm"), [(8000, 1000), (24000, -300), (44100, 400), (48000, -40)])
@pytest.mark.parametrize("source", [melody, chord])
def test_a_clock_error_is_undone_by_resampling(source, rate, ppm):
    sound = np.stack([source(6, rate), source(6, rate)[::-1]])
    found = aligned(sound, soxr.resample(sound.T, rate, rate * (1 + ppm / 1e6)).T, rate)
    assert (found.alignment, found.notes, found.test.sample_rate) == ("changing", [], rate)
    assert found.timeline.delays == pytest.approx((0,), abs=1)
    assert found.test.n_samples == pytest.approx(6 * rate, abs=2)


@pytest.mark.parametrize("wow_hz", [0.5, 1, 4, 10])
def test_wow_and_flutter_are_not_removed(wow_hz):
    sound = melody(6.0, 44100)
    time = np.arange(len(sound)) / 44100
    played = time + 0.01 / (2 * np.pi * wow_hz) * np.sin(2 * np.pi * wow_hz * time)
    test = np.interp(played, time, sound)
    assert len(aligned(sound, test, 44100).timeline.delays) == 1
    unaligned = scored(sound, test, 44100, align=False).distance
    assert scored(sound, test, 44100).distance > 0.9 * unaligned


@pytest.mark.parametrize("delay", [0, 4321])
@pytest.mark.parametrize("change", ["offset", "rumble", "phase", "mute", "one ear", "cancelling"])
def test_a_change_other_than_a_delay_leaves_the_delay_exact(change, delay):
    sound = melody(4.0, RATE)
    time = np.arange(len(sound)) / RATE
    test = {
        "offset": [sound + 0.3],
        "rumble": [sound + 0.3 * np.sin(2 * np.pi * 4 * time)],
        "phase": [signal.hilbert(sound).imag],
        "mute": [sound * (np.abs(time - 2) > 0.5)],
        "one ear": [sound, 0.9 * np.roll(sound, 11)],
        "cancelling": [sound, -sound],
    }[change]
    found = aligned(sound, [late(channel, delay) for channel in test])
    assert found.alignment == "exact"
    tolerance = RATE / 4000 if change == "phase" else 0
    assert found.timeline.delays == pytest.approx((delay,), abs=tolerance)


@pytest.mark.parametrize("is_vocoded", [False, True])
def test_a_clip_is_found_anywhere_in_a_longer_one_unless_limited(is_vocoded):
    whole, start = melody(60.0, RATE), 47 * RATE
    part = whole[start : start + 3 * RATE]
    part = vocoded(part) if is_vocoded else part
    for pair, delay in (((part, whole), start), ((whole, part), -start)):
        found = aligned(*pair)
        assert found.alignment == ("approximate" if is_vocoded else "exact")
        assert found.timeline.delays == pytest.approx((delay,), abs=64 if is_vocoded else 0)
        limited = aligned(*pair, max_delay_s=10)
        assert (limited.alignment, limited.timeline.delays) == ("none", (0,))
        assert "over 10 s" in limited.notes[0].advice["--max-delay"]


def test_a_long_call_is_followed_from_start_to_end():
    sound = phrases(50, 8000)[None]
    faults = ["delay", "clock", "pauses", "noise", "g711"]
    recording = record(sound, 8000, faults, np.random.default_rng(0))
    assert len(aligned(sound, recording.test, 8000).timeline.delays) == 50
    assert_scores_as_if_perfectly_aligned(sound, 8000, recording)


def test_a_test_that_mostly_holds_another_sound_warns_of_a_partial_match():
    sound = melody(9.0, RATE)
    test = np.append(sound[: 3 * RATE], melody(6.0, RATE, seed=1))
    found = aligned(sound, test)
    assert found.timeline.delays == (0,)
    assert found.notes[0].kind == "timing"
    assert "only in part" in found.notes[0]


def test_one_delay_is_kept_when_drift_is_not_to_be_followed():
    sound = phrases(4)
    test = late(np.insert(sound, round(1.7 * RATE), np.zeros(900)), 100)
    found = aligned(sound, noisy(test, 0), follow_drift=False)
    assert (found.alignment, found.timeline.delays) == ("exact", (1000,))
