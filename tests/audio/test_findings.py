"""Whatever alignment removes, apart from one fixed delay, is reported. A codec's padding is not."""

import re
import warnings

import numpy as np
import pytest
import soxr

from skpercept import AudioWarning, compare
from skpercept.audio import codecs, load
from skpercept.experiment import layer1
from tests.audio.test_alignment import late
from tests.audio.test_calls_and_rooms import RATE, aligned, chord, kinds, phrases
from tests.sounds import melody, noisy

SOUND = np.pad(melody(1.5, RATE), RATE // 4)  # Its peak is 0.5.
LOUD_AT_BOTH_ENDS = chord(2, RATE)[1234:-4321]
POP = np.cos(np.arange(480)) * np.exp(-np.arange(480) / 160)
SHORT_SOUNDS = {"pop": POP, "click": np.eye(1, 200, 100)[0], "thump": np.ones(256)}


def numbers(message):
    return [float(number) for number in re.findall(r"[-+]?\d+\.?\d*", message.statement)]


@pytest.mark.parametrize("name", SHORT_SOUNDS)
@pytest.mark.parametrize("sound", [SOUND, LOUD_AT_BOTH_ENDS], ids=["quiet ends", "loud ends"])
def test_a_short_loud_sound_outside_the_reference_is_reported(sound, name):
    extra = SHORT_SOUNDS[name] * np.abs(sound).max()
    for test, place, options in [
        (np.append(extra, sound), "before the start", {}),
        (np.append(sound, extra), "beyond the end", {}),
        (np.append(sound, extra), "beyond the end", {"align": False}),
        (np.append(sound, extra), "beyond the end", {"follow_drift": False}),
    ]:
        (note,) = aligned(sound, test, **options).notes
        assert note.kind == "extra-sound"
        assert place in note


@pytest.mark.parametrize(("before_s", "after_s"), [(0, 0.5), (0.5, 0), (0.3, 0.5)])
def test_loud_noise_around_a_short_quiet_clip_does_not_hide_its_delay(before_s, after_s):
    delay, n_after = round(before_s * RATE), round(after_s * RATE)
    for seed in range(6):
        sound = melody(0.6, RATE, seed=seed) / 10
        noise = np.random.default_rng(seed).uniform(-0.95, 0.95, delay + n_after)
        found = aligned(sound, np.concatenate([noise[:delay], sound, noise[delay:]]))
        assert (found.alignment, found.timeline.delays) == ("exact", (delay,))
        assert set(kinds(found)) == {"extra-sound"}


def test_one_extra_sample_is_not_called_zero_seconds():
    (note,) = aligned(SOUND, np.append(SOUND, 0.5)).notes
    assert numbers(note) == pytest.approx([1 / RATE], rel=0.1)


def test_quiet_sound_is_reported_only_if_it_lasts():
    hiss = 10 ** (-25 / 20) * SOUND.std() * np.random.default_rng(0).standard_normal(RATE)
    assert kinds(aligned(SOUND, np.append(SOUND, hiss[: RATE // 5]))) == ["extra-sound"]
    assert kinds(aligned(SOUND, np.append(SOUND, hiss[: RATE // 40]))) == []
    assert kinds(aligned(SOUND, np.append(SOUND, hiss / 10))) == []


def test_extra_sound_is_reported_although_it_cancels_between_the_channels():
    channels = np.array([SOUND, SOUND / 2, SOUND / 3])
    assert kinds(aligned(channels, np.hstack([channels, [0 * POP, POP, -POP]]))) == ["extra-sound"]


def test_a_dc_offset_is_not_sound():
    assert kinds(aligned(SOUND, np.pad(SOUND, RATE) + 0.2)) == []
    assert kinds(aligned(SOUND, np.pad(SOUND + 0.2, RATE))) == []


@pytest.mark.parametrize(
    ("codec", "suffix", "bitrates_kbps"),
    [
        ("mp3", ".mka", (8, 160)),
        ("aac", ".aac", (8, 96)),  # This container keeps the priming and the padding.
        ("opus", ".webm", (8, 128)),
        ("layer1", ".mp1", (32, 384)),
    ],
)
def test_a_codec_gives_no_finding_on_a_clip_with_loud_ends(tmp_path, codec, suffix, bitrates_kbps):
    path = tmp_path / f"coded{suffix}"
    sound = noisy(LOUD_AT_BOTH_ENDS, 20)
    for bitrate_kbps in bitrates_kbps:
        with warnings.catch_warnings(action="ignore", category=AudioWarning):  # A missed bitrate.
            if codec == "layer1":
                layer1.encode(sound, RATE, path, bitrate_kbps=bitrate_kbps)
            else:
                codecs.encode(sound, RATE, path, codec=codec, bitrate_kbps=bitrate_kbps)
        assert aligned(sound, load(path, sample_rate=RATE)[0]).notes == []


@pytest.mark.parametrize(("distance_s", "limit_db"), [(0.001, 3), (0.005, -3.8), (0.05, -11)])
def test_a_click_next_to_a_loud_end_is_reported_above_the_documented_limit(distance_s, limit_db):
    sound = LOUD_AT_BOTH_ENDS
    edge_peak = np.abs(sound[-round(0.128 * RATE) :]).max()
    for excess_db, expected in [(-0.3, []), (0.3, ["extra-sound"])]:
        click = edge_peak * 10 ** ((limit_db + excess_db) / 20)
        test = np.append(sound, late([click], round(distance_s * RATE)))
        assert kinds(aligned(sound, test)) == expected


def test_lost_and_extra_sound_have_their_own_kinds():
    sound, other = melody(4.0, RATE), melody(0.5, RATE, seed=77)
    with_gap = np.delete(sound, slice(2 * RATE, 2 * RATE + RATE // 10))
    for test, expected in [
        (sound[RATE:], ["missing-sound"]),
        (with_gap, ["missing-sound"]),
        (np.append(sound, other), ["extra-sound"]),
        (np.append(other, sound[:-RATE]), ["missing-sound", "extra-sound"]),
    ]:
        assert kinds(aligned(sound, test)) == expected


def with_longer_pauses(sound, seconds):
    """Lengthen the first two pauses of ``phrases``."""
    return np.insert(sound, np.repeat([27_200, 57_600], round(seconds * RATE)), 0)


def test_changed_pauses_are_counted_and_summed():
    sound = phrases(3)
    with pytest.warns(AudioWarning, match="pauses.*--no-follow-drift"):
        result = compare(sound, with_longer_pauses(sound, 0.15), sample_rate=RATE)
    ((kind, message),) = result.findings
    assert (kind, numbers(message)) == ("timing", [2, 0.3])

    # A batch can sum these up, because they differ only in their numbers.
    (other,) = aligned(sound, np.insert(sound, 27_200, np.zeros(80))).notes
    assert numbers(other) == [1, 0.005]
    assert re.sub(r"[\d.]+| array", "", other) == re.sub(r"[\d.]+| array", "", message)


@pytest.mark.parametrize("ppm", [-400, 250])
def test_a_clock_error_is_reported_with_its_size(ppm):
    sound = melody(4.0, RATE)
    (note,) = aligned(sound, soxr.resample(sound, RATE, RATE * (1 + ppm / 1e6))).notes
    assert (note.kind, list(note.advice)) == ("timing", ["--no-follow-drift"])
    assert numbers(note) == pytest.approx([ppm, ppm * 4e-3], rel=0.02)


def test_a_click_in_the_added_part_of_a_pause_is_reported():
    sound, added = phrases(3), np.eye(1, RATE, RATE // 2)[0] / 2
    assert kinds(aligned(sound, np.insert(sound, 27_200, added))) == ["timing", "extra-sound"]


def test_without_drift_there_is_one_delay_and_the_sound_left_over_is_reported():
    sound = phrases(3)[: -round(0.4 * RATE)]
    test = late(np.insert(sound, 57_600, np.zeros(RATE // 2)), 100)
    found = aligned(sound, test, follow_drift=False)
    assert (found.timeline.delays, kinds(found)) == ((100,), ["extra-sound"])
    assert found.test.n_samples == len(test)
