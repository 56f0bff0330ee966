"""Clips with many channels: their order in each format, picking one, and mixing them down."""

import io
import struct
from contextlib import nullcontext

import av
import numpy as np
import pytest

from skpercept import AudioWarning, distance
from skpercept.audio import AudioFile, limits, load, open_signal
from tests.audio.conftest import RATE
from tests.audio.files import encoded
from tests.sounds import noisy

forbid_warnings = pytest.mark.filterwarnings("error::skpercept.AudioWarning")

IS_FFMPEG_9_OR_LATER = av.library_versions["libavformat"] >= (63,)
N_SAMPLES = 9600  # At 48 kHz.
# Channel n holds a tone in this bin of the clip's spectrum. All of them are low enough for an LFE.
TONE_BINS = 8 + 2 * np.arange(9)
TIME = np.arange(N_SAMPLES) / N_SAMPLES
TONES = np.float32(0.3 * np.sin(2 * np.pi * TONE_BINS[:, None] * TIME) * np.hanning(N_SAMPLES))


def tone_numbers(samples):
    bins = np.abs(np.fft.rfft(samples[:, :N_SAMPLES])).argmax(axis=1)
    return np.abs(bins[:, None] - TONE_BINS).argmin(axis=1).tolist()


def assert_in_order(clip, n_channels):
    signal = open_signal(clip, n_channels=None)
    assert signal.n_channels == signal.n_source_channels == n_channels
    assert tone_numbers(signal.read(0, N_SAMPLES)) == list(range(n_channels))
    assert tone_numbers(load(clip)[0]) == list(range(n_channels))
    for number in (3, n_channels):
        assert tone_numbers(open_signal(clip, channel=number).read(0, N_SAMPLES)) == [number - 1]


def written_by_ffmpeg(layout, container, codec, options=None, file_options=None):
    buffer = io.BytesIO()
    interleaved = TONES[: av.AudioLayout(layout).nb_channels].T.reshape(1, -1)
    with av.open(buffer, "w", format=container, options=file_options or {}) as file:
        stream = file.add_stream(codec, rate=48000, layout=layout, options=options or {})
        frame = av.AudioFrame.from_ndarray(interleaved, format="flt", layout=layout)
        frame.sample_rate, frame.pts = 48000, 0
        file.mux(stream.encode(frame) + stream.encode(None))
    return buffer.getvalue()


FORMATS = [
    ("wav", "pcm_s16le"),
    ("flac", "flac"),
    ("ogg", "libopus"),
    ("mp4", "aac"),
    ("adts", "aac"),
    ("caf", "pcm_s16le"),
    ("aiff", "pcm_s16be"),
    ("aiff", "pcm_s16le"),
    ("mov", "pcm_s16le"),
]


@pytest.mark.parametrize(
    ("layout", "container", "codec"),
    [(layout, *each) for layout in ("quad", "5.1", "7.1") for each in FORMATS]
    + [("5.1(side)", "ac3", "ac3"), ("5.1(side)", "eac3", "eac3"), ("5.1", "caf", "alac")],
)
@forbid_warnings
def test_what_ffmpeg_writes_comes_out_in_the_order_of_wav(layout, container, codec):
    options = {}
    if (layout, container) == ("7.1", "adts") and IS_FFMPEG_9_OR_LATER:
        # ADTS has no room for the number that FFmpeg 9 gives to 7.1, so the speakers are listed.
        options = {"aac_pce": "1"}
    # An AIFF names its writer only in ID3 tags. Those without tags are tested below.
    file_options = {"write_id3v2": "1"} if (layout, container) == ("7.1", "aiff") else {}
    content = written_by_ffmpeg(layout, container, codec, options, file_options)
    assert_in_order(content, av.AudioLayout(layout).nb_channels)


def untagged_aiff(layout, codec, is_layout_first):
    """FFmpeg writes the layout before the format up to version 8, and after it from version 9."""
    content = written_by_ffmpeg(layout, "aiff", codec)
    start = content.index(b"CHAN")
    chunk = content[start : start + 20]
    following = b"COMM" if is_layout_first else b"SSND"
    return content.replace(chunk, b"", 1).replace(following, chunk + following, 1)


@pytest.mark.parametrize("layout", ["7.1", "7.1(wide-side)"])
@pytest.mark.parametrize("codec", ["pcm_s16be", "pcm_s16le"])
@forbid_warnings
def test_an_aiff_from_an_old_ffmpeg_is_recognised_without_tags(layout, codec):
    assert_in_order(untagged_aiff(layout, codec, is_layout_first=True), 8)


@pytest.mark.parametrize("layout", ["7.1", "7.1(wide-side)"])
@pytest.mark.parametrize("container", ["aiff", "caf"])
def test_7_1_that_does_not_show_its_writer_gets_one_warning(layout, container, monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_SAMPLES", 10_000)
    if container == "aiff":
        content = untagged_aiff(layout, "pcm_s16be", is_layout_first=False)
    else:
        content = written_by_ffmpeg(layout, "caf", "pcm_s16le", None, {"fflags": "+bitexact"})
    assert [note.kind for note in open_signal(content, n_channels=None).notes] == ["channels"]
    with pytest.warns(AudioWarning, match="channels may be exchanged"):
        distance((TONES[:8], 48000), content)


@pytest.mark.parametrize("n_channels", [4, 6, 8, 9])
def test_arrays_and_both_decoders_agree(n_channels):
    tones = TONES[:n_channels]
    wav = encoded(tones.T, 48000, format="WAVEX")
    size_offset = wav.index(b"data") + 4
    unstated_size = wav[:size_offset] + bytes(4) + wav[size_offset + 4 :]  # FFmpeg reads this.
    clips = [(tones, 48000), (tones.T, 48000), wav, unstated_size]
    clips.append(encoded(tones.T, 48000, format="CAF"))
    if n_channels <= 8:
        flac = encoded(tones.T, 48000, format="FLAC")
        clips += [flac, AudioFile(flac, allow_truncated=True)]  # FFmpeg reads the second.
    for clip in clips:
        assert_in_order(clip, n_channels)


# The Vorbis specification, which Opus follows, has the centre second and the LFE last.
@pytest.mark.parametrize("stored", [[0, 2, 1, 4, 5, 3], [0, 2, 1, 6, 7, 4, 5, 3]], ids=len)
@pytest.mark.parametrize("codec", ["VORBIS", "OPUS"])
def test_ogg_has_its_own_channel_order(codec, stored):
    assert_in_order(encoded(TONES[stored].T, 48000, format="OGG", subtype=codec), len(stored))


@pytest.mark.parametrize(
    ("tag", "stored"),
    [
        (123, [0, 2, 1, 4, 5, 3]),  # Apple's MPEG_5_1_C: L C R Ls Rs LFE.
        (124, [2, 0, 1, 4, 5, 3]),  # MPEG_5_1_D: C L R Ls Rs LFE.
        (125, [0, 1, 2, 3, 5, 6, 4]),  # MPEG_6_1_A: L R C LFE Ls Rs Cs.
        (128, [0, 1, 2, 3, 6, 7, 4, 5]),  # MPEG_7_1_C: L R C LFE Ls Rs Rls Rrs.
    ],
)
@pytest.mark.parametrize("container", ["CAF", "AIFF"])
@forbid_warnings
def test_the_order_that_an_apple_file_states_is_followed(container, tag, stored):
    content = encoded(TONES[stored].T, 48000, format=container)
    layout = struct.pack(">HH8x", tag, len(stored))
    if container == "CAF":
        content = content.replace(b"data", b"chan" + struct.pack(">Q", 12) + layout + b"data", 1)
    else:
        content = content.replace(b"SSND", b"CHAN" + struct.pack(">I", 12) + layout + b"SSND", 1)
        content[4:8] = struct.pack(">I", len(content) - 8)
    # A 6.1 or 7.1 file from FFmpeg can have the same header, and its channels in another order.
    with (
        pytest.warns(AudioWarning, match="may be exchanged") if tag in (125, 128) else nullcontext()
    ):
        assert_in_order(content, len(stored))


@pytest.mark.parametrize(("writer", "is_followed"), [(b"Lavf60", False), (b"Lavf61", True)])
@forbid_warnings
def test_the_order_that_an_old_ffmpeg_states_in_quicktime_is_not_followed(writer, is_followed):
    content = written_by_ffmpeg("FL+FR+FC+LFE+SL+SR+BL+BR", "mov", "pcm_s16le")
    start = content.rindex(b"Lavf")
    content = content[:start] + writer + content[start + 6 :]
    assert tone_numbers(load(content)[0])[4:] == ([6, 7, 4, 5] if is_followed else [4, 5, 6, 7])


@pytest.mark.parametrize("n_channels", [4, 9])
def test_ambisonic_opus_keeps_its_order(n_channels):
    content = written_by_ffmpeg(f"{n_channels}C", "ogg", "libopus", {"mapping_family": "2"})
    assert_in_order(content, n_channels)


def test_two_channels_that_are_not_left_and_right_are_kept_apart():
    content = encoded(TONES[:2].T, 48000, format="WAVEX")
    content[40:44] = struct.pack("<I", 0b1100)  # The channel mask of a centre and an LFE.
    signal = open_signal(content, n_channels=None)
    assert signal.speakers == ("FC", "LFE")
    assert tone_numbers(signal.read(0, N_SAMPLES)) == [0, 1]
    assert signal.downmixed(2).n_channels == open_signal(content).n_channels == 1


@pytest.mark.parametrize("channel", [-1, 0, 7])
def test_a_channel_that_is_not_there_is_refused(channel):
    with pytest.raises(ValueError, match=f"no channel {channel}: it has only 6"):
        open_signal((TONES[:6], 48000), channel=channel)


def test_only_the_channel_that_is_picked_is_checked():
    samples = TONES[:3].copy()
    samples[0, 10] = samples[2, 4800] = np.nan
    assert open_signal((samples, 48000), channel=2).n_source_channels == 1
    with pytest.raises(ValueError, match=r"NaN samples at 0\.100 s"):
        open_signal((samples, 48000), channel=3)


@pytest.mark.filterwarnings("ignore::skpercept.AudioWarning")  # That channels were mixed down.
@pytest.mark.parametrize("n_channels", [2, 3, 6, 8, 11])
def test_the_same_sound_in_every_channel_is_mono(sound, metric, same, n_channels):
    copies = np.tile(sound, (n_channels, 1)), RATE
    assert distance(sound, copies, sample_rate=RATE, metric=metric, match_level=False) < same / 100


@pytest.mark.filterwarnings("ignore::skpercept.AudioWarning")  # That channels were mixed down.
@pytest.mark.parametrize("channel", range(6))
def test_every_channel_of_5_1_is_heard(sound, metric, same, channel):
    surround = np.tile(sound, (6, 1))
    damaged = surround.copy()
    damaged[channel] = noisy(sound, 0)
    assert distance((surround, RATE), (damaged, RATE), metric=metric) > same


def whole(signal):
    return signal.read(0, signal.n_samples)


@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize("n_channels", [1, 2])
@pytest.mark.parametrize("kind", ["mono", "twice", "opposed", "partly opposed", "5.1", "4.0"])
def test_mixing_later_equals_mixing_while_reading(kind, n_channels, is_long, monkeypatch):
    if is_long:
        monkeypatch.setattr(limits, "MEMORY_BYTES", 10_000)
        monkeypatch.setattr(limits, "BLOCK_SAMPLES", 1500)
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, (6, 8000))
    four = encoded(noise[:4].T, 8000, format="WAVEX")
    four[40:44] = (0x107).to_bytes(4, "little")  # The mask of FL, FR, FC and BC, which is not quad.
    clip = {
        "mono": noise[0],
        "twice": noise[[0, 0]],
        "opposed": np.stack([noise[0], -noise[0]]),
        "partly opposed": np.stack([noise[0], noise[0] * np.repeat([1, -1], 4000)]),
        "5.1": noise,
        "4.0": four,
    }[kind]
    expected = open_signal(clip, array_rate=8000, n_channels=n_channels)
    mixed = open_signal(clip, array_rate=8000, n_channels=None).downmixed(n_channels)
    np.testing.assert_array_equal(whole(mixed), whole(expected))
    for name in ("notes", "peak", "n_source_channels", "speakers", "is_long"):
        assert getattr(mixed, name) == getattr(expected, name)
    assert mixed.n_source_channels == {"mono": 1, "5.1": 6, "4.0": 4}.get(kind, 2)
