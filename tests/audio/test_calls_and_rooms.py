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


def kinds(found):
    return [note.kind for note in found.notes]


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
    assert (found.alignment, kinds(found)) == ("changing", ["timing"])
    error_s = 0.008 if is_vocoded else 0.0002  # This vocoder smears each onset over 32 ms.
    assert np.divide(found.timeline.delays, rate) == pytest.approx([0, 0.06, -0.04], abs=error_s)
    assert found.timeline.gaps == found.timeline.insertions == ()


def test_a_sound_put_into_a_pause_counts():
    sound = phrases(3)
    test = np.insert(sound, round(1.7 * RATE), melody(0.2, RATE, seed=77))
    (note,) = aligned(sound, test).notes
    assert note.kind == "timing"
    assert "inserts 0.20 s" in note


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
    assert (found.alignment, kinds(found), found.test.sample_rate) == ("changing", ["timing"], rate)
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


@pytest.mark.slow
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


def steady(kind, hz, *, seconds=2, fade_s=0.0, rate=RATE):
    time = np.arange(round(seconds * rate)) / rate
    sound = {
        "sine": np.sin(2 * np.pi * hz * time),
        "square": np.sign(np.sin(2 * np.pi * hz * time)),
        "chord": np.sin(2 * np.pi * hz * np.outer(2 ** (np.array([0, 4, 7]) / 12), time)).sum(0),
        "steps": np.sin(2 * np.pi * hz * np.where(time < seconds / 2, 1, 1.5) * time),
    }[kind]
    return sound * np.clip(np.minimum(time, time[::-1]) / fade_s, 0, 1) if fade_s else sound


@pytest.mark.parametrize(("fade_s", "latency"), [(0, 0), (0.02, 0), (0, 5003), (0.02, 137)])
@pytest.mark.parametrize(
    ("kind", "hz"), [("sine", 440), ("sine", 997), ("square", 100), ("chord", 220), ("steps", 310)]
)
def test_a_steady_tone_with_a_fault_keeps_its_true_latency(kind, hz, fade_s, latency):
    tone = steady(kind, hz, seconds=3, fade_s=fade_s)
    tests = {
        "lost buffer": np.delete(tone, slice(23_000, 23_256)),
        "lost buffers": np.delete(tone, np.add.outer([9000, 20_000, 41_000], range(64))),
        "repeated buffer": np.insert(tone, 30_000, tone[29_488:30_000]),
        "10 cents sharp": steady(kind, hz * 2 ** (10 / 1200), seconds=3, fade_s=fade_s),
    }
    for fault, test in tests.items():
        found = aligned(tone, late(test, latency))
        assert found.alignment in ("exact", "approximate"), fault
        tolerance = 0.004 * RATE if "sharp" in fault else 0
        assert found.timeline.delays == pytest.approx((latency,), abs=tolerance), fault


@pytest.mark.parametrize(("rate", "hz"), [(8000, 440), (8000, 997), (48000, 3150), (48000, 9970)])
def test_a_tone_that_is_delayed_by_a_fraction_of_a_sample_keeps_its_latency(rate, hz):
    tone = steady("sine", hz, seconds=1, rate=rate)
    doubled = np.pad(soxr.resample(tone, rate, 2 * rate), (743, 400))
    found = aligned(tone, soxr.resample(doubled, 2 * rate, rate), rate)
    assert (found.timeline.delays, found.notes) == (pytest.approx((371.5,), abs=0.5), [])


def test_a_noisy_tone_keeps_a_latency_of_whole_samples():
    tone = steady("sine", 3150, seconds=1, fade_s=0.02, rate=48000)
    test = np.pad(tone, (137, 200))
    test += np.random.default_rng(1).normal(0, 0.00707, len(test))
    assert aligned(tone, test, 48000).timeline.delays == (137,)


def test_a_clear_match_within_a_chord_overrules_the_start_of_the_sound():
    sound = steady("chord", 330, fade_s=0.02)
    assert aligned(sound[7001:16_001], sound).timeline.delays == (7001,)


def test_a_loop_that_loses_a_buffer_is_not_shifted_by_whole_bars():
    loop = np.tile(melody(0.4, RATE), 8)
    found = aligned(loop, late(np.delete(loop, slice(11_000, 12_000)), 2000))
    assert found.timeline.delays == pytest.approx((2000, 1000), abs=2)


@pytest.mark.parametrize("signs", [(1, -1), (-1, 1)])
@pytest.mark.parametrize(("delay", "noise_share"), [(0, 0.03), (4321, 0.03), (4321, 0.7)])
def test_a_noisy_quiet_test_with_one_inverted_channel_keeps_its_delay(signs, delay, noise_share):
    middle, side = (melody(2.0, RATE, seed=seed) for seed in range(2))
    reference = np.array([middle + side, middle - side])
    noise = np.random.default_rng(0).normal(0, noise_share * reference.std(), reference.shape)
    test = 0.3 * (reference + noise) * np.array(signs)[:, None]
    found = aligned(list(reference), [late(channel, delay) for channel in test])
    assert (found.alignment, found.timeline.delays, found.notes) == ("exact", (delay,), [])


@pytest.mark.parametrize(
    "change", ["first silent", "exchanged", "all cancel", "some cancel", "only the cancelling left"]
)
def test_many_channels_are_aligned(change):
    a, b, c = (melody(2.0, RATE, seed=seed) for seed in range(3))
    silent = np.zeros_like(a)
    reference, test = {
        "first silent": ([silent, silent, a, b], [silent, silent, a, b]),
        "exchanged": ([a, b, c, silent], [silent, c, a, b]),
        "all cancel": ([silent, a, -a, b / 2, -b / 2], [-a, b / 2, silent, a, -b / 2]),
        "some cancel": ([a, -a, b], [b, -a, a]),
        "only the cancelling left": ([a, -a, b / 2], [a, -a, silent]),
    }[change]
    found = aligned(reference, [late(channel, 4321) for channel in test])
    assert (found.alignment, found.timeline.delays, found.notes) == ("exact", (4321,), [])
