"""What a file or its user states decides: timestamps, layouts, tracks and raw encodings."""

import http.server
import io
import struct
import threading
from fractions import Fraction

import av
import numpy as np
import pandas as pd
import pytest
import soundfile

from skpercept import AudioWarning, distance
from skpercept.audio import AudioFile, load, open_signal
from skpercept.experiment import layer1
from tests.audio.files import coded, encoded, packets_of
from tests.sounds import melody, noisy

pytestmark = pytest.mark.filterwarnings("error::skpercept.AudioWarning")

SOUND = melody(1.0, 48000)
HALF = 0.5**0.5


def stamped(frames, times_s, rate):
    """Matroska with PCM, whose samples come back exactly, at these times."""
    buffer = io.BytesIO()
    with av.open(buffer, "w", format="matroska") as file:
        stream = file.add_stream("pcm_f32le", rate=rate, layout="mono")
        for samples, time_s in zip(frames, times_s, strict=True):
            packet = av.Packet(samples.tobytes())
            packet.stream, packet.time_base = stream, Fraction(1, 1000)
            packet.pts = packet.dts = round(1000 * time_s)
            file.mux(packet)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("rate", "length", "jitter_s", "missing"),
    [
        (48000, 960, 0, [7, 9, *range(40, 60), *range(61, 80), *range(150, 298)]),
        (44100, 1024, 0, [1, *range(40, 60), 200]),
        (16000, 160, 0, range(5, 290, 7)),
        (48000, 960, 0.004, [*range(40, 60), *range(100, 130), *range(131, 160)]),
        (48000, 120, 0, []),
        (48000, 960, 0.009, []),
        (48000, 2880, 0.029, []),
    ],
)
def test_gaps_are_silence_and_jitter_is_nothing(rate, length, jitter_s, missing):
    rng = np.random.default_rng(0)
    frames = rng.uniform(-1, 1, (300, length)).astype(np.float32)
    times_s = 5 + np.arange(300) * length / rate + rng.uniform(-jitter_s, jitter_s, 300)
    kept = ~np.isin(np.arange(300), missing)
    content = stamped(frames[kept], times_s[kept], rate)
    np.testing.assert_array_equal(load(content)[0][0], (frames * kept[:, None]).ravel())


def test_a_clock_that_drifts_inserts_nothing():
    frames = np.ones((1000, 160), np.float32)
    assert load(stamped(frames, np.arange(1000) * 0.02 * 1.005, 8000))[0].shape == (1, 160_000)


def test_a_gap_need_not_be_whole_frames_but_must_be_within_the_limit():
    frames = np.ones((4, 800), np.float32)
    assert load(stamped(frames, [0, 0.1, 0.237, 0.337], 8000))[0].shape == (1, 3496)
    with pytest.raises(ValueError, match="hours, over the limit"):
        load(stamped(frames, [0, 0.1, 1e6, 1e6 + 0.1], 8000))


@pytest.mark.parametrize(
    ("container", "codec"), [("webm", "libopus"), ("matroska", "aac"), ("mp4", "aac")]
)
def test_sound_after_a_gap_stays_in_its_place(container, codec):
    whole = load(coded(SOUND, container, codec))[0][0]
    gapped = load(coded(SOUND, container, codec, edit=lambda all_: all_[:10] + all_[25:]))[0][0]
    assert len(gapped) == len(whole)
    assert not gapped[12_000:22_000].any()
    assert np.std((gapped - whole)[36_000:]) < 0.05 * np.std(whole[36_000:])


def with_mask(channels, mask, kind):
    if kind == "FLAC":
        content, tag = (
            encoded(channels, format=kind),
            f"WAVEFORMATEXTENSIBLE_CHANNEL_MASK={mask:#x}",
        )
        block = struct.pack("<3I", 0, 1, len(tag)) + tag.encode()
        n_old = int.from_bytes(content[43:46])  # The comments follow the stream's description.
        return content[:43] + len(block).to_bytes(3) + block + content[46 + n_old :]
    content = encoded(channels, format=kind, subtype="FLOAT")
    struct.pack_into("<I", content, content.find(b"fmt ") + 28, mask)
    return content


def gains_of(write, n_channels):
    """Each channel's share of the left and the right, from a step in each in turn."""
    signal = open_signal(write(np.eye(n_channels, dtype=np.float32).repeat(100, axis=0) / 2))
    return 2 * np.broadcast_to(signal.read(0, signal.n_samples)[:, 50::100], (2, n_channels))


def shares(left, right):
    return [np.divide(side, sum(side)) for side in (left, right)]


THREE_ONE = shares([1, 0, HALF, HALF], [0, 1, HALF, HALF])
FIVE_ONE_FOUR = shares([1, 0, HALF, HALF, *[HALF, 0] * 3], [0, 1, HALF, HALF, *[0, HALF] * 3])
QUAD = shares([1, 0, HALF, 0], [0, 1, 0, HALF])


@pytest.mark.parametrize(
    ("kind", "mask", "expected"),
    [
        ("WAVEX", 0xF, THREE_ONE),
        ("RF64", 0xF, THREE_ONE),
        ("FLAC", 0xF, THREE_ONE),
        ("WAVEX", 0x2D60F, FIVE_ONE_FOUR),
        ("WAVEX", 0xC, shares([1, 1], [1, 1])),
        ("WAVEX", 0x33, QUAD),
        ("WAVEX", 0, QUAD),
        ("WAVEX", 0x3, QUAD),
    ],
)
def test_a_channel_mask_decides_the_downmix(kind, mask, expected):
    gains = gains_of(lambda channels: with_mask(channels, mask, kind), len(expected[0]))
    np.testing.assert_allclose(gains, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("container", "codec", "layout", "expected"),
    [
        ("caf", "pcm_s16le", "3.1", THREE_ONE),
        ("aiff", "pcm_s16be", "3.1", THREE_ONE),
        ("w64", "pcm_s16le", "3.1", THREE_ONE),
        ("matroska", "flac", "3.1", THREE_ONE),
        ("mov", "pcm_s16le", "5.1.4", FIVE_ONE_FOUR),
        ("matroska", "pcm_s16le", "quad", QUAD),
    ],
)
def test_a_container_s_layout_decides_the_downmix(container, codec, layout, expected):
    def write(channels):
        buffer = io.BytesIO()
        with av.open(buffer, "w", format=container) as file:
            stream = file.add_stream(codec, rate=48000, layout=layout)
            pcm = (channels * 2**15).astype(np.int16).reshape(1, -1)
            frame = av.AudioFrame.from_ndarray(pcm, format="s16", layout=layout)
            frame.sample_rate, frame.pts = 48000, 0
            file.mux(stream.encode(frame) + stream.encode(None))
        return buffer

    np.testing.assert_allclose(gains_of(write, len(expected[0])), expected, atol=1e-6)


@pytest.mark.parametrize("default", [0, 2, None])
def test_the_default_track_is_read_with_a_note(default):
    sounds, buffer = [melody(0.2, 48000, seed) for seed in range(3)], io.BytesIO()
    with av.open(buffer, "w", format="matroska") as file:
        streams = [file.add_stream("pcm_f32le", rate=48000, layout="mono") for _ in sounds]
        if default is not None:
            streams[default].disposition = av.stream.Disposition.default.value
        for stream, sound in zip(streams, sounds, strict=True):
            file.mux(packets_of(stream, sound, 48000))
    with pytest.warns(AudioWarning, match=f"3 sound tracks. Only track {(default or 0) + 1}"):
        assert distance((sounds[default or 0], 48000), buffer) == 0


@pytest.mark.parametrize(
    ("subtype", "endian", "raw", "n_channels"),
    [
        ("ALAW", "FILE", "alaw:8000", 1),
        ("ULAW", "FILE", "ULAW:8000", 1),
        ("PCM_16", "LITTLE", "s16le:8000:2", 2),
        ("PCM_24", "BIG", "s24be:8000:3", 3),
        ("FLOAT", "LITTLE", "f32le:8000", 1),
    ],
)
@pytest.mark.parametrize("level", [0, 0.002, 1])
def test_a_file_with_no_header_is_read_only_as_stated(subtype, endian, raw, n_channels, level):
    sound = level * np.stack([np.pad(melody(0.4, 8000, s), 4000) for s in range(n_channels)], 1)
    options = {"format": "RAW", "subtype": subtype, "endian": endian}
    content = encoded(sound, 8000, **options)
    with pytest.raises(ValueError, match="--raw alaw:8000"):
        load(content)
    expected, _ = soundfile.read(
        io.BytesIO(content), samplerate=8000, channels=n_channels, always_2d=True, **options
    )
    samples, rate = load(AudioFile(content, raw=raw))
    assert rate == 8000
    np.testing.assert_allclose(samples, expected.T, atol=1e-7)


def test_true_gsm_is_still_known_by_its_frames():
    sound = melody(1.0, 8000)
    samples, _ = load(encoded(sound, 8000, format="RAW", subtype="GSM610"))
    assert np.corrcoef(samples[0], sound)[0, 1] > 0.9


def test_a_header_overrules_the_statement():
    for content in (encoded(SOUND, format="WAV"), coded(SOUND, "adts", "aac")):
        np.testing.assert_array_equal(
            load(AudioFile(content, raw="alaw:8000"))[0], load(content)[0]
        )
    with pytest.raises(ValueError, match="truncated"):
        load(AudioFile(coded(SOUND, "mp4", "aac")[:4000], raw="alaw:8000"))


@pytest.mark.parametrize("raw", ["alaw", "hls:8000", "alaw:8", "alaw:8000:0", "gsm:8000:2", 8000])
def test_a_wrong_statement_is_refused(raw):
    with pytest.raises(ValueError, match=r"ENCODING:RATE|limits|one channel"):
        AudioFile("call.alaw", raw=raw)


def test_layers_one_and_two_are_not_clipped(tmp_path):
    tone = np.sin(np.arange(48000, dtype=np.float32) / 10)
    layer1.encode(1.6 * tone, 48000, tmp_path / "hot.mp1", bitrate_kbps=256)
    assert load(tmp_path / "hot.mp1")[0].max() == pytest.approx(1.6, abs=0.15)
    # Layer II's encoder takes integers, but a square wave rings past full scale once it is coded.
    for container in ("mp2", "matroska"):
        assert load(coded(0.99 * np.sign(noisy(tone, 40)), container, "mp2"))[0].max() > 1.1


@pytest.mark.parametrize(
    "playlist",
    [
        "#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n{0}/a.aac\n#EXT-X-ENDLIST\n",
        '<?xml version="1.0"?>\n<MPD xmlns="urn:mpeg:dash:schema:mpd:2011" type="static" '
        'profiles="urn:mpeg:dash:profile:isoff-on-demand:2011" mediaPresentationDuration="PT1S">'
        '<Period><AdaptationSet contentType="audio" mimeType="audio/mp4"><Representation id="0" '
        'bandwidth="1"><BaseURL>{0}/a.m4a</BaseURL></Representation></AdaptationSet></Period>'
        "</MPD>",
    ],
    ids=["hls", "dash"],
)
def test_what_a_playlist_names_is_never_fetched(playlist):
    asked = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        with pytest.raises(ValueError, match="not audio"):
            load(playlist.format(f"http://127.0.0.1:{server.server_port}").encode())
        server.shutdown()
    assert asked == []


@pytest.mark.filterwarnings("ignore:.*scoring again")
def test_a_batch_reads_raw_files_once_it_is_told_how(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for folder, name, kind in (("sent", "a.wav", "WAV"), ("heard", "a.alaw", "RAW")):
        (tmp_path / folder).mkdir()
        soundfile.write(f"{folder}/{name}", melody(1.0, 8000), 8000, "ALAW", format=kind)
    batch = "batch", "sent", "heard", "-j", 1, "-o", "results.csv"
    assert cli(*batch, "--raw", "alaw").exit_code == 2
    assert "--raw alaw:8000" in cli(*batch).stderr
    assert cli(*batch, "--resume", "--raw", "alaw:8000").exit_code == 0
    assert pd.read_csv("results.csv").distance.tolist() == [0]
