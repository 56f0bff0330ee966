"""Whole files are read whatever their bookkeeping says, and cut ones are refused."""

import struct

import numpy as np
import pytest

from skpercept import AudioWarning
from skpercept._utils import message_of
from skpercept.audio import AudioFile, load
from tests.audio.files import coded, encoded, id3, packet_offsets, slides
from tests.sounds import melody, noisy

pytestmark = pytest.mark.filterwarnings("error::skpercept.AudioWarning")

SOUND = noisy(melody(1.5, 48000), 30)
PICTURE = np.random.default_rng(1).bytes(60_000)
ID3V1 = b"TAGsong".ljust(128, b"\0")


def ape(body):
    ends = (
        b"APETAGEX" + struct.pack("<4I8x", 2000, len(body) + 32, 1, flags)
        for flags in (0xA0000000, 0x80000000)
    )
    return body.join(ends)


TRAILERS = {
    "zeros": bytes(5000),
    "ones": b"\xff" * 5000,
    "one-byte": b"\0",
    "lyrics": b"LYRICSBEGININD0000210LYR00005hello000034LYRICS200" + ID3V1,
    "ape": ape(PICTURE) + ID3V1,
    "padded-ape": ape(PICTURE) + bytes(100),
    "id3v2": id3(60_000),
    "unknown": PICTURE,
}


@pytest.fixture(scope="module")
def files():
    return {
        "mp3": coded(SOUND, "mp3", "libmp3lame"),
        "bare-mp3": coded(SOUND, "mp3", "libmp3lame", options={"write_xing": "0"}),
        "mp2": coded(SOUND, "mp2", "mp2"),
        "adts": coded(SOUND, "adts", "aac"),
        "opus": coded(SOUND, "ogg", "libopus", options={"page_duration": "100000"}),
        "webm": coded(SOUND, "webm", "libopus"),
        "wma": coded(SOUND, "asf", "wmav2"),
        **{
            kind.lower(): bytes(encoded(SOUND, 48000, format=kind))
            for kind in ("WAV", "FLAC", "AIFF", "RF64")
        },
        "bw64": b"BW64" + encoded(SOUND, 48000, format="RF64")[4:],
    }


def samples_of(content):
    return load(content)[0][0]


def with_size(wav, size):
    return (
        wav[:4]
        + struct.pack("<I", min(size + 36, 2**32 - 1))
        + wav[8:40]
        + struct.pack("<I", size)
        + wav[44:]
    )


@pytest.mark.parametrize("trailer", TRAILERS)
@pytest.mark.parametrize("kind", ["mp3", "bare-mp3", "mp2", "adts", "flac", "opus"])
def test_what_follows_the_sound_is_left_out(files, kind, trailer):
    content = id3(300) + files[kind] + TRAILERS[trailer]
    np.testing.assert_array_equal(samples_of(content), samples_of(files[kind]))


def test_an_mp3_keeps_the_length_that_it_states(files):
    assert len(samples_of(files["mp3"] + PICTURE)) == len(SOUND)


@pytest.mark.parametrize("tag", [id3(10), id3(3_000_000), 2 * id3(99) + bytes(700)], ids=len)
@pytest.mark.parametrize("kind", ["wav", "flac", "aiff", "bw64"])
def test_a_tag_in_front_is_left_out(files, kind, tag, tmp_path):
    (tmp_path / "tagged").write_bytes(tag + files[kind])
    np.testing.assert_allclose(samples_of(tmp_path / "tagged"), SOUND, atol=1e-4)


@pytest.mark.parametrize("after", [b"", b"LIST\4\0\0\0INFO", ID3V1], ids=len)
@pytest.mark.parametrize(
    "size",
    [0, 10**8, 2 * 10**9, 2**30 - 1, 0x7FFF0000, 2**31 - 45, 2**32 - 37]
    + [2 * len(SOUND) + extra for extra in (36, 44, 100)],
)
def test_a_wav_s_wrong_size_loses_nothing_and_adds_nothing(files, size, after):
    content = with_size(files["wav"], size) + after
    np.testing.assert_allclose(samples_of(content), SOUND, atol=1e-4)


def test_a_wav_that_is_a_little_short_is_read_with_a_warning(files):
    with pytest.warns(AudioWarning, match="may lack its last moment"):
        samples = samples_of(with_size(files["wav"], 2 * len(SOUND) + 2048))
    np.testing.assert_allclose(samples, SOUND, atol=1e-4)


@pytest.mark.parametrize("size", [4 * len(SOUND), 3600 * 96000, 1_234_567_890])
def test_a_large_size_that_is_not_round_is_a_cut(files, size):
    with pytest.raises(ValueError, match=r"truncated.*--allow-truncated"):
        load(with_size(files["wav"], size))


def test_an_ogg_that_ends_with_a_whole_page_is_read_with_a_warning(files):
    content = files["opus"][: files["opus"].rfind(b"OggS")]
    with pytest.warns(AudioWarning, match="no end-of-stream mark"):
        samples = samples_of(content)
    assert len(samples) > len(SOUND) - 4800 - 960
    np.testing.assert_array_equal(samples, samples_of(files["opus"])[: len(samples)])
    with pytest.raises(ValueError, match="truncated"):
        load(content + b"Og")


@pytest.mark.parametrize("tagged", [False, True])
@pytest.mark.parametrize(
    "kind",
    [
        "mp3",
        "bare-mp3",
        "mp2",
        "adts",
        "opus",
        "webm",
        "wma",
        "wav",
        "flac",
        "aiff",
        "rf64",
        "bw64",
    ],
)
def test_a_cut_is_refused_with_a_way_to_score_the_rest(files, kind, tagged):
    content = files[kind][: len(files[kind]) * 7 // 10 + 11]
    content = id3(500) + content + ID3V1 if tagged else content
    with pytest.raises(ValueError, match=r"truncated.*allow_truncated=True"):
        load(content)
    with pytest.warns(AudioWarning, match="truncated.*What is there is used"):
        samples = samples_of(AudioFile(content, allow_truncated=True))
    assert 0.5 < len(samples) / len(SOUND) < 0.8
    n_sure = len(samples) - 2400
    np.testing.assert_array_equal(samples[:n_sure], samples_of(files[kind])[:n_sure])


@pytest.mark.parametrize("kind", ["mp3", "bare-mp3", "adts"])
def test_damage_with_sound_after_it_is_not_taken_for_a_tag(files, kind):
    content, middle = bytearray(files[kind]), len(files[kind]) // 2
    content[middle : middle + 900] = PICTURE[:900]
    with pytest.raises(ValueError, match=r"damaged near 0\.\d+ s"):
        load(content)


@pytest.mark.parametrize(
    ("signature", "rate", "speech", "comfort_noise"),
    [
        (b"#!AMR\n", 8000, b"\x3c" + PICTURE[:31], b"\x44" + bytes(5)),
        (b"#!AMR-WB\n", 16000, b"\x14" + PICTURE[:32], b"\x4c" + bytes(5)),
    ],
    ids=["narrow", "wide"],
)
def test_amr_s_pauses_are_silence(signature, rate, speech, comfort_noise):
    pause = comfort_noise + b"\x7c" * 24
    content = signature + pause + 25 * speech + pause + 25 * speech + pause
    halves = samples_of(content).reshape(5, rate // 2)
    assert halves.any(axis=1).tolist() == [False, True, False, True, False]
    with pytest.raises(ValueError, match="truncated"):
        load(content + speech[:9])


VIDEOS = [("flv", "libmp3lame"), ("avi", "libmp3lame"), ("matroska", "aac"), ("mp4", "aac")]


@pytest.mark.parametrize("times_s", [[0], [0, 4], [0, 4, 20]], ids=len)
@pytest.mark.parametrize(("container", "codec"), VIDEOS)
def test_a_whole_video_with_slow_pictures_is_read(container, codec, times_s):
    content = slides(SOUND, container, codec, times_s)
    assert len(samples_of(content)) == pytest.approx(len(SOUND), abs=2400)


@pytest.mark.parametrize(("container", "codec"), VIDEOS)
def test_a_picture_that_lasts_to_the_end_does_not_hide_a_cut(container, codec):
    content = slides(SOUND, container, codec, [0])
    between_packets = packet_offsets(content)[30]
    for size in (between_packets, between_packets + 50):
        with pytest.raises(ValueError, match="truncated"):
            load(content[:size])
    with pytest.warns(AudioWarning, match="truncated"):
        samples = samples_of(AudioFile(content[:between_packets], allow_truncated=True))
    assert 0.3 < len(samples) / len(SOUND) < 0.6


def test_an_flv_that_states_no_size_is_judged_by_its_duration():
    content = slides(SOUND, "flv", "libmp3lame", [0, 4]).replace(b"filesize", b"whatever")
    assert len(samples_of(content)) == pytest.approx(len(SOUND), abs=2400)
    with pytest.raises(ValueError, match="truncated"):
        load(content[: packet_offsets(content)[30]])


def test_an_unfinished_download_of_the_full_size_is_refused():
    content = slides(SOUND, "flv", "libmp3lame", [0])
    with pytest.raises(ValueError, match="truncated"):
        load(content[: packet_offsets(content)[30]].ljust(len(content), b"\0"))


@pytest.mark.parametrize("fill", [bytes(len(PICTURE)), PICTURE], ids=["zeros", "noise"])
@pytest.mark.parametrize(("container", "codec"), VIDEOS[:3])
def test_a_video_of_the_full_size_is_refused_if_its_second_half_is_damaged(container, codec, fill):
    """A download in pieces can have the start and the end of a file, and nothing between them."""
    content = bytearray(slides(SOUND, container, codec, [0] if container != "avi" else [0, 4]))
    start, stop = packet_offsets(content)[30], len(content) - 20
    content[start:stop] = fill[: stop - start]
    # Noise can decode by chance as a frame of MP3, which then has another format.
    with pytest.raises(ValueError, match=r"truncated|changes from"):
        load(content)


@pytest.mark.parametrize(("container", "codec"), VIDEOS[:3])
def test_padding_after_a_whole_video_is_left_out(container, codec):
    content = slides(SOUND, container, codec, [0, 4])
    np.testing.assert_array_equal(samples_of(content + bytes(3000)), samples_of(content))


def flac_excerpt(flac, first, stop):
    """Whole frames behind the unchanged header, as ``ffmpeg -c copy`` writes them."""
    offsets = [*packet_offsets(flac), len(flac)]
    return flac[: offsets[0]] + flac[offsets[first] : offsets[stop]]


@pytest.mark.parametrize("stop", [9, 18])
def test_a_flac_excerpt_that_starts_late_is_read_unless_it_is_cut(files, stop):
    excerpt = flac_excerpt(files["flac"], 3, stop)
    expected = samples_of(files["flac"])[3 * 4096 : stop * 4096]
    np.testing.assert_array_equal(samples_of(excerpt), expected)
    with pytest.raises(ValueError, match="truncated"):
        load(excerpt[:-700])


def test_a_flac_excerpt_from_the_start_is_refused_with_ways_to_score_it(files):
    excerpt = flac_excerpt(files["flac"], 0, 9)
    with pytest.raises(ValueError, match=r"ffmpeg -c copy.*ffmpeg -i.*--allow-truncated"):
        load(excerpt)
    with pytest.warns(AudioWarning, match="truncated") as caught:
        samples = samples_of(AudioFile(excerpt, allow_truncated=True))
    np.testing.assert_array_equal(samples, samples_of(files["flac"])[: 9 * 4096])
    assert [message_of(each.message).kind for each in caught] == ["missing-sound"]


@pytest.mark.parametrize("option", ["--allow-truncated", "--raw"])
def test_advice_on_an_option_can_be_left_out(files, option):
    with pytest.raises(ValueError, match=option) as caught:
        load(PICTURE if option == "--raw" else files["wav"][:5000])
    message = message_of(caught.value)
    assert option in message.for_command([option])
    assert "--" not in message.for_command([])
    assert "convert it" in message.for_command([])
