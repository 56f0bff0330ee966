"""Clips that are not files on a disk."""

import gzip
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
import soundfile

from skpercept import (
    AudioWarning,
    CochlearBandTransformer,
    distance,
    distances,
    load_metric,
    load_ratings,
    pairwise_distances,
    score_batch,
)
from skpercept.audio import AudioFile, load, open_signal
from skpercept.model_selection import ClipKFold, clip_labels
from tests.audio.files import coded, encoded
from tests.sounds import melody, noisy

RATE = 48000
SOUND = melody(0.5, RATE)
WAV = bytes(encoded(SOUND, RATE, format="WAV", subtype="FLOAT"))


class Stream:
    """Like a download: it has no seek, and gives less than it is asked for."""

    def __init__(self, content):
        self._file = io.BytesIO(content)

    def read(self, size):
        return self._file.read(min(size, 1000))


class Tensor:
    """Refuses NumPy as PyTorch's does when it is bfloat16 or needs a gradient."""

    def __init__(self, values, width=2):
        self.values, self.width, self.ndim, self.shape = values, width, values.ndim, values.shape

    def __len__(self):
        return len(self.values)

    def __array__(self, dtype=None, copy=None):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad.")

    def detach(self):
        return self

    def is_floating_point(self):
        return True

    def element_size(self):
        return self.width

    def float(self):
        return Tensor(self.values, 4)

    def numpy(self, force=False):
        if self.width < 4 or not force:
            raise TypeError("Got unsupported ScalarType BFloat16")
        return self.values


def just_written(content):
    buffer = io.BytesIO()
    buffer.write(content)
    return buffer


def in_zip(content):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a", content)
    return zipfile.ZipFile(buffer).open("a")


def gzipped(content):
    return gzip.open(io.BytesIO(gzip.compress(content)))


@pytest.mark.parametrize(
    "hold", [bytes, bytearray, memoryview, io.BytesIO, just_written, Stream, in_zip, gzipped]
)
def test_a_file_s_content_is_read_as_the_file_is_and_again(hold, tmp_path):
    for content in (WAV, bytes(encoded(SOUND, RATE, format="FLAC")), coded(SOUND, "mp4", "aac")):
        (tmp_path / "file").write_bytes(content)
        clip = hold(content)
        for _ in range(2):
            np.testing.assert_array_equal(load(clip)[0], load(tmp_path / "file")[0])


@pytest.mark.parametrize("buffering", [0, -1])
def test_an_open_file_is_left_open_and_in_its_place(tmp_path, buffering):
    (tmp_path / "a.wav").write_bytes(WAV)
    with (tmp_path / "a.wav").open("rb", buffering=buffering) as file:
        file.read(4)
        assert distance(file, file) == distance(file, (SOUND, RATE)) == 0
        assert file.read() == WAV[4:]
    with pytest.raises(ValueError, match=r"a\.wav.*closed"):
        load(file)
    with (tmp_path / "a.wav").open(encoding="utf-8") as text, pytest.raises(ValueError, match="rb"):
        load(text)


def test_bytes_that_are_a_path_still_are(tmp_path):
    (tmp_path / "é.wav").write_bytes(WAV)
    assert distance(os.fsencode(tmp_path / "é.wav"), WAV) == 0
    with pytest.raises(FileNotFoundError, match=r"gone\.wav"):
        load(b"gone.wav")


@pytest.mark.parametrize(
    "clip",
    [
        (RATE, SOUND),
        [np.int64(RATE), SOUND[:, None]],
        (SOUND, np.array(RATE)),
        (Tensor(SOUND[None]), RATE),
        (RATE, [Tensor(SOUND), Tensor(SOUND)]),
    ],
    ids=range(5),
)
def test_samples_come_with_their_rate_on_either_side(clip):
    assert distance(WAV, clip) == 0
    frames = CochlearBandTransformer().transform([(clip, WAV)])[0]
    np.testing.assert_allclose(frames[0], frames[1], rtol=1e-6)


@pytest.mark.slow
def test_pytorch_s_tensors_are_read():
    torch = pytest.importorskip("torch", reason="needs PyTorch")
    tensor = torch.tensor(SOUND, requires_grad=True)
    assert distance(tensor * 1, SOUND, sample_rate=RATE) == 0
    narrow = tensor.bfloat16()
    np.testing.assert_allclose(load((narrow, RATE))[0][0], SOUND, rtol=2**-8)
    with pytest.raises(ValueError, match="tensor whose values cannot be read"):
        load((tensor.to("meta"), RATE))


@pytest.mark.parametrize(
    "clip",
    [
        b"x" * 10**6,
        "x" * 10**6,
        "line\n" * 50,
        "\0" * 10**6,
        WAV[50:],
        (WAV, RATE),
        ["x" * 10**6],
        b"",
    ],
    ids=range(8),
)
def test_no_error_quotes_more_than_a_line(clip):
    with pytest.raises((ValueError, OSError)) as caught:
        distance(WAV, clip, sample_rate=RATE)
    assert len(str(caught.value)) < 400
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    "read", [load_ratings, load_metric, score_batch, lambda text: distance(WAV, WAV, metric=text)]
)
def test_a_document_given_as_a_path_is_not_quoted_whole(read):
    with pytest.raises((ValueError, OSError)) as caught:
        read("reference,test,rating\n" * 50_000)
    assert len(str(caught.value)) < 400


@pytest.mark.slow
def test_open_files_reach_other_processes(tmp_path):
    stream = Stream(WAV)
    assert distance(pickle.loads(pickle.dumps(AudioFile(stream))), WAV) == 0
    (tmp_path / "a.wav").write_bytes(WAV)
    with (tmp_path / "a.wav").open("rb") as file:
        frames = CochlearBandTransformer(n_jobs=2).transform([(stream, file), (file, stream)])
    np.testing.assert_array_equal(frames[0], frames[1])


def test_a_clip_is_known_in_any_form(tmp_path):
    (tmp_path / "a.wav").write_bytes(WAV)
    other = noisy(SOUND)
    references = [tmp_path / "a.wav", WAV, Stream(WAV), AudioFile(io.BytesIO(WAV))]
    references += [encoded(SOUND[::-1], RATE, format="WAV")]
    references += [other, (RATE, other), (Tensor(other), RATE)]
    assert clip_labels([(r, "t.wav") for r in references]).tolist() == [0, 0, 0, 0, 1, 2, 2, 2]
    assert distance(references[2], WAV) == 0


@pytest.mark.parametrize(
    "columns", [["test", "reference"], ["Degraded file", "mos", "Ref"], ["mine", "clean"]]
)
def test_folds_find_a_frame_s_columns_by_name(columns):
    rows = [
        (f"{clip}.{n}.mp3", *[1] * (len(columns) - 2), f"{clip}.wav")
        for clip in "ab"
        for n in (1, 2)
    ]
    folds = ClipKFold(2).split(pd.DataFrame(rows, columns=columns))
    assert [test.tolist() for _, test in folds] == [[0, 1], [2, 3]]


def test_a_signal_keeps_its_rate_until_it_is_resampled():
    tone = np.sin(2 * np.pi * 440 * np.arange(16000) / 16000)
    signal = open_signal(tone, array_rate=16000)
    signal.notes.append("A note.")
    assert signal.sample_rate == 16000
    assert signal.resampled(16000) is signal
    moved = signal.resampled(16003.2)
    assert (moved.name, moved.notes, moved.n_samples) == (signal.name, ["A note."], 16003)
    expected = np.sin(2 * np.pi * 440 * np.arange(500, 15500) / 16003.2)
    np.testing.assert_allclose(moved.read(500, 15500)[0], expected, atol=1e-4)


@pytest.mark.parametrize("bad", [np.nan, -np.inf, 1e300])
@pytest.mark.parametrize("n_channels", [1, 6])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_bad_sample_is_found_through_mixing_and_resampling(bad, n_channels):
    samples = np.zeros((n_channels, 8000))
    samples[-1, 2000] = bad
    with pytest.raises(ValueError, match=r"(NaN|infinite|limit).* at 0\.250 s"):
        open_signal((samples, 8000), sample_rate=RATE)


@pytest.mark.parametrize("name", ["-", "/dev/stdin"] if os.name == "posix" else ["-"])
def test_a_piped_reference_serves_every_test(name, tmp_path):
    (tmp_path / "a.wav").write_bytes(WAV)
    command = [sys.executable, "-m", "skpercept", "compare", name, *[tmp_path / "a.wav"] * 2]
    done = subprocess.run([*command, "--json"], input=WAV, capture_output=True, check=True)
    assert [(row["reference"], row["distance"]) for row in json.loads(done.stdout)] == [
        (name, 0)
    ] * 2


@pytest.mark.filterwarnings("always::skpercept.AudioWarning")
def test_compare_reads_raw_and_cut_files_when_told_how(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.wav").write_bytes(WAV)
    (tmp_path / "a.pcm").write_bytes(SOUND.astype("<f4").tobytes())
    (tmp_path / "cut.wav").write_bytes(WAV[:50_000])
    assert "--raw" in cli("compare", "a.wav", "a.pcm").stderr
    assert "distance 0," in cli("compare", "a.wav", "a.pcm", "--raw", "f32le:48000").stdout
    assert cli("compare", "a.wav", "a.pcm", "--raw", "f32le").exit_code == 2
    assert cli("compare", "a.wav", "cut.wav").exit_code == 1
    allowed = cli("compare", "a.wav", "cut.wav", "--allow-truncated")
    assert allowed.exit_code == 0
    assert "warning: cut.wav is truncated" in allowed.stderr


@pytest.mark.parametrize(
    ("dtype", "n_bits"), [("i4", 16), ("i4", 24), (">i4", 16), ("u4", 16), ("i8", 24), ("i8", 32)]
)
def test_samples_in_a_wider_type_keep_their_level_with_a_warning(dtype, n_bits):
    full_scale = 2 ** (n_bits - 1)
    pcm = np.round(SOUND.astype(float) * full_scale) + (full_scale if dtype == "u4" else 0)
    with pytest.warns(AudioWarning, match=f"read as {n_bits}-bit"):
        samples, _ = load((pcm.astype(dtype), RATE))
    np.testing.assert_allclose(samples[0], SOUND, atol=2**-15)


def test_a_quiet_file_that_was_read_as_int32_keeps_its_level():
    content = encoded(SOUND / 1000, RATE, format="WAV", subtype="PCM_24")
    with pytest.warns(AudioWarning, match="read as 32-bit"):
        samples, _ = load(soundfile.read(io.BytesIO(content), dtype="int32"))
    np.testing.assert_allclose(samples[0], SOUND / 1000, atol=2**-22)


@pytest.mark.parametrize("dtype", ["i4", "i8"])
def test_a_sum_of_16_bit_clips_may_pass_full_scale(dtype):
    pcm = (SOUND / abs(SOUND).max() * 30_000).astype(dtype)
    with pytest.warns(AudioWarning, match="read as 16-bit"):
        samples, _ = load((pcm + pcm + pcm, RATE))
    np.testing.assert_array_equal(samples[0], 3 * pcm / 32768)


@pytest.mark.parametrize("dtype", ["i4", "i8"])
def test_two_arrays_of_one_type_are_not_read_at_two_scales_without_a_note(dtype):
    scales_without_a_note = set()
    for n_bits in range(1, 32):
        for peak in (2**n_bits - 1, 2 ** (n_bits - 1), 2 ** (n_bits - 1) + 1):
            signal = open_signal((np.array([0, peak, -peak], dtype), RATE))
            if not signal.notes:
                scales_without_a_note.add(round(np.log2(peak / signal.peak)))
    assert scales_without_a_note == {31 if dtype == "i4" else 15}


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "score",
    [
        lambda pair: distance(*pair),
        lambda pair: distances([pair[0]], [pair[1]]),
        lambda pair: pairwise_distances(pair),
        lambda pair: CochlearBandTransformer().transform([pair]),
    ],
    ids=["distance", "distances", "pairwise", "transformer"],
)
def test_the_note_on_a_bit_depth_reaches_the_user(score, order):
    pair = [((SOUND / abs(SOUND).max() * peak).astype("i4"), RATE) for peak in (2**24, 2**22)]
    with pytest.warns(AudioWarning, match="read as 24-bit"):
        score(pair[::order])


@pytest.mark.filterwarnings("error")
def test_integer_silence_needs_no_guess():
    assert not load((np.zeros(100, np.int32), RATE))[0].any()


@pytest.mark.parametrize("rate", [0, -8000, 44.1, 1e12, np.nan, np.inf, True, "16000", [16000]])
@pytest.mark.parametrize("mono", [False, True])
def test_load_refuses_a_bad_sample_rate(rate, mono):
    for clip in (WAV, SOUND, (SOUND, RATE)):
        with pytest.raises(ValueError, match="sample_rate must be a number from 1000 to 768000"):
            load(clip, sample_rate=rate, mono=mono)
