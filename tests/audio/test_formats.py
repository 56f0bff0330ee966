import os
import struct
import threading

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import resample_poly

from skpercept import compare, distance
from skpercept.audio import limits, load
from tests.audio.conftest import RATE
from tests.audio.files import encoded, write_container
from tests.sounds import noisy

pytestmark = pytest.mark.filterwarnings("error::skpercept.AudioWarning")

LOSSY = {
    "mp3": {"container": "mp3", "codec": "libmp3lame"},
    "bare-mp3": {"container": "mp3", "codec": "libmp3lame", "options": {"write_xing": "0"}},
    "adts": {"container": "adts", "codec": "aac"},
    "m4a": {"container": "ipod", "codec": "aac"},
    "streaming-m4a": {"container": "ipod", "codec": "aac", "options": {"movflags": "faststart"}},
    "mp4-video": {"container": "mp4", "codec": "aac", "video": True},
    "mkv-video": {"container": "matroska", "codec": "aac", "video": True},
}


def test_identical_audio_is_exactly_zero(sound, metric, tmp_path):
    soundfile.write(tmp_path / "a.flac", np.stack([sound, sound[::-1]], axis=1), RATE)
    assert distance(tmp_path / "a.flac", str(tmp_path / "a.flac"), metric=metric) == 0
    assert distance(sound, sound.copy(), sample_rate=22050, metric=metric) == 0


@pytest.mark.parametrize(
    "kind",
    [
        "WAV PCM_16",
        "WAV PCM_24",
        "WAV DOUBLE",
        "RF64 PCM_32",
        "W64 FLOAT",
        "FLAC PCM_24",
        "AIFF PCM_16",
        "CAF ALAC_16",
        "AU PCM_16",
        "NIST PCM_16",
    ],
)
def test_containers_and_depths_are_the_same(sound, metric, same, kind, tmp_path):
    container, subtype = kind.split()
    (tmp_path / "test").write_bytes(encoded(sound, format=container, subtype=subtype))
    assert distance((sound, RATE), tmp_path / "test", metric=metric) < same


@pytest.mark.parametrize("rate", [32000, 48000, 96000, 192000])
def test_sample_rates_are_the_same(sound, metric, same, rate):
    result = compare((sound, RATE), (resample_poly(sound, rate, RATE), rate), metric=metric)
    assert result.distance < same
    assert result.delay_ms == 0


@pytest.mark.parametrize("match_level", [True, False])
@pytest.mark.parametrize("dtype", [np.int16, np.int32, np.uint16, np.int64, np.float16])
def test_array_types_are_the_same(sound, metric, same, dtype, match_level):
    scale = {np.int32: 2**31, np.float16: 1}.get(dtype, 2**15)
    pcm = (sound.astype(float) * scale + (2**15 if dtype is np.uint16 else 0)).astype(dtype)
    assert distance(sound, pcm, sample_rate=RATE, metric=metric, match_level=match_level) < same


def test_float_past_full_scale_is_not_clipped(sound, metric, same, tmp_path):
    soundfile.write(tmp_path / "hot.wav", 40 * sound, RATE, subtype="FLOAT")
    assert distance((sound, RATE), tmp_path / "hot.wav", metric=metric) < same / 100


@pytest.mark.parametrize("size", [0, 2000, 0xFFFFFFFF, 0x7FFFF000, 0x7FFFFFFF])
def test_a_wav_written_to_a_pipe_is_read_whole(sound, size, tmp_path):
    content = encoded(sound, format="WAV")
    content[4:8] = struct.pack("<I", min(size + 36, 0xFFFFFFFF))
    content[40:44] = struct.pack("<I", size)
    (tmp_path / "piped.wav").write_bytes(content)
    np.testing.assert_allclose(load(tmp_path / "piped.wav")[0], sound[None], atol=1e-4)


@pytest.mark.parametrize("tag", [b"LIST\x18\0\0\0" + 24 * b"x", b"TAG" + 125 * b"\0", 500 * b"\0"])
def test_tags_after_the_samples_are_not_sound(sound, tag, tmp_path):
    (tmp_path / "tagged.wav").write_bytes(encoded(sound, format="WAV") + tag)
    samples = load(tmp_path / "tagged.wav")[0][0]
    np.testing.assert_allclose(samples[: len(sound)], sound, atol=1e-4)
    assert not samples[len(sound) :].any()


def test_a_flac_written_to_a_pipe_is_read_whole(sound, tmp_path):
    content = encoded(sound, format="FLAC")
    content[22:26] = bytes(4)
    (tmp_path / "piped.flac").write_bytes(content)
    np.testing.assert_allclose(load(tmp_path / "piped.flac")[0], sound[None], atol=1e-4)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read(sound, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    content = encoded(sound, format="WAV", subtype="FLOAT")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[content], daemon=True).start()
    assert distance((sound, RATE), tmp_path / "pipe") == 0


@pytest.mark.parametrize(
    "name", ["a.raw", "a.txt", "a.wav", "pipe:0", "-é 音 %d?.ogg", "\udce9.mp3"]
)
def test_the_name_does_not_matter(sound, name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for content in (encoded(sound, format="FLAC"), encoded(sound, format="MP3")):
        (tmp_path / "plain").write_bytes(content)
        (tmp_path / name).write_bytes(content)
        assert distance("plain", name) == 0


@pytest.mark.parametrize("kind", [*LOSSY, "VORBIS", "OPUS"])
def test_lossy_formats_are_read_and_aligned(sound, kind, tmp_path):
    file = tmp_path / "coded"
    if kind in LOSSY:
        write_container(file, sound, 48000, **LOSSY[kind])
    else:
        soundfile.write(file, sound, 48000, format="OGG", subtype=kind)
    result = compare((sound, 48000), file)
    assert 0 < result.distance < 0.2 * distance(sound, noisy(sound), sample_rate=48000)
    assert round(result.delay_ms * 48) in (0, 1024, 1105)  # None, or the encoder's own.


def test_a_chained_ogg_is_read_whole(sound, tmp_path):
    (tmp_path / "a.ogg").write_bytes(encoded(sound, format="OGG") + encoded(sound, format="OGG"))
    assert load(tmp_path / "a.ogg")[0].shape[1] == pytest.approx(2 * len(sound), abs=2048)


@pytest.mark.parametrize("kept", [0.52, 0.9])
@pytest.mark.parametrize(
    "kind", ["WAV", "RF64", "W64", "AIFF", "CAF", "AU", "NIST", "FLAC", "OGG", "MP3", *LOSSY]
)
def test_a_truncated_file_is_an_error(sound, kind, kept, tmp_path):
    file = tmp_path / "cut"
    if kind in LOSSY:
        content = write_container(file, sound, RATE, **LOSSY[kind]).read_bytes()
    else:
        content = encoded(sound, format=kind)
    file.write_bytes(content[: int(kept * len(content))])
    with pytest.raises(ValueError, match=r"cut .*truncated"):
        load(file)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"reference,test\n" * 100, "not audio"),
        (b"#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\nother.wav\n", "not audio"),
        (b"ffconcat version 1.0\nfile other.wav\n", "not audio"),
        (np.random.default_rng(0).bytes(50_000), "not audio"),
        (encoded(np.zeros(0), format="WAV"), "no samples"),
        (encoded(np.array([0, np.nan, 0]), format="WAV", subtype="FLOAT"), "NaN"),
        (encoded(np.array([0, np.inf, 0]), format="WAV", subtype="FLOAT"), "infinite"),
    ],
    ids=range(8),
)
def test_an_error_names_the_file_and_the_cause(sound, content, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    soundfile.write("other.wav", sound, RATE)
    (tmp_path / "bad.wav").write_bytes(content)
    with pytest.raises(ValueError, match=rf"bad\.wav .*{cause}"):
        distance((sound, RATE), "bad.wav")


def test_what_is_not_a_sound_file_is_named(sound, tmp_path):
    with pytest.raises(FileNotFoundError, match=r"gone\.wav"):
        distance((sound, RATE), tmp_path / "gone.wav")
    with pytest.raises(OSError, match=tmp_path.name):
        distance(tmp_path, (sound, RATE))
    write_container(tmp_path / "mute.mp4", None, RATE, **LOSSY["mp4-video"])
    with pytest.raises(ValueError, match=r"mute\.mp4 .*no sound track"):
        load(tmp_path / "mute.mp4")


@pytest.mark.parametrize(
    ("clip", "cause"),
    [
        ((np.zeros((2, 2, 100)), RATE), "shape"),
        ((np.zeros(100, complex), RATE), "complex"),
        ((np.zeros(0), RATE), "no samples"),
        ((np.zeros((0, 2)), RATE), "no samples"),
        ((np.full(100, 1e300), RATE), "limit"),
        ((np.zeros(100), 44.1), "sample rate"),
        ((np.zeros(100), float("nan")), "sample rate"),
        ((np.zeros((65, 100)), RATE), "65 channels"),
        ((np.broadcast_to(np.float32(0), 13 * 3600 * 8000), 8000), "13.0 hours"),
        (np.zeros(100), "sample_rate"),
        (None, "NoneType"),
    ],
    ids=range(11),
)
def test_a_bad_array_is_refused(sound, clip, cause):
    with pytest.raises(ValueError, match=f"test .*{cause}"):
        distance((sound, RATE), clip)


def test_limits_are_checked_from_the_header(sound, tmp_path):
    content = encoded(sound, format="FLAC")
    content[22:26] = struct.pack(">I", (limits.MAX_DURATION_S + 3600) * RATE)
    (tmp_path / "long.flac").write_bytes(content)
    with pytest.raises(ValueError, match=r"long\.flac .*13\.0 hours"):
        load(tmp_path / "long.flac")


@pytest.mark.parametrize("kind", ["WAV", "AIFF", "FLAC", "OGG", "MP3"])
@given(edits=st.lists(st.tuples(st.integers(0, 150), st.integers(0, 255)), max_size=4))
def test_a_damaged_header_gives_samples_or_our_error(sound, kind, edits, tmp_path):
    content = encoded(sound[:5000], format=kind)
    for position, value in edits:
        content[position] = value
    (tmp_path / "damaged").write_bytes(content)
    try:
        samples = load(tmp_path / "damaged")[0]
    except ValueError as error:
        assert str(error).startswith(str(tmp_path / "damaged"))
    else:
        assert samples.size
        assert np.isfinite(samples).all()


@pytest.mark.parametrize("kind", ["WAV", "AIFF", "FLAC"])
def test_joined_lossless_files_are_refused_rather_than_read_in_part(sound, kind, tmp_path):
    (tmp_path / "joined").write_bytes(2 * encoded(sound, format=kind))
    with pytest.raises(ValueError, match="joined end to end"):
        load(tmp_path / "joined")


def test_joined_mp3_files_are_read_whole(sound, tmp_path):
    content = write_container(tmp_path / "one", sound, RATE, **LOSSY["mp3"]).read_bytes()
    (tmp_path / "joined").write_bytes(2 * content)
    assert load(tmp_path / "joined")[0].shape[1] == pytest.approx(2 * len(sound), abs=4 * 1152)
