"""The values of Hugging Face's audio columns are clips. The decoders here are stand-ins."""

from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest

from skpercept import CochlearBandTransformer, distance, distances
from skpercept.audio import check_pairs, load
from skpercept.model_selection import clip_labels
from tests.audio.files import encoded
from tests.sounds import melody, noisy

RATE = 16000
MONO = melody(0.3, RATE)[None]
STEREO = np.concatenate([MONO, melody(0.3, RATE, seed=1)[None]])


class Decoder:
    """Like the decoder of datasets 4, whose ["array"] is the mean of its channels."""

    def __init__(self, samples):
        self.samples, self.n_runs = samples, 0

    def get_all_samples(self):
        self.n_runs += 1
        if self.samples is None:
            raise RuntimeError("No audio frames were decoded.\nException raised from ...")
        return SimpleNamespace(data=self.samples, sample_rate=RATE, pts_seconds=0.0)

    def __getitem__(self, key):
        return {"array": self.samples.mean(axis=0), "sampling_rate": RATE}[key]


class KeysOnly:
    def __init__(self, samples):
        self.fields = {"array": samples, "sampling_rate": RATE}

    def __getitem__(self, key):
        return self.fields[key]


def wav(samples):
    return bytes(encoded(samples.T, RATE, format="WAV", subtype="FLOAT"))


@pytest.fixture(params=["array", "list", "bytes", "path", "decoder", "result", "keys"])
def value_of(request, tmp_path):
    def value_of(samples):
        path = tmp_path / f"{joblib.hash(samples)}.wav"
        path.write_bytes(wav(samples))
        return {
            "array": {"path": "gone.wav", "array": samples.squeeze(), "sampling_rate": RATE},
            "list": {"array": samples.squeeze().tolist(), "sampling_rate": np.array(RATE)},
            "bytes": {"bytes": wav(samples), "path": "gone.wav"},
            "path": {"bytes": None, "path": str(path)},
            "decoder": Decoder(samples),
            "result": Decoder(samples).get_all_samples(),
            "keys": KeysOnly(samples),
        }[request.param]

    return value_of


@pytest.mark.parametrize("samples", [MONO, STEREO], ids=["mono", "stereo"])
def test_a_value_is_the_same_as_its_file(value_of, samples):
    loaded, rate = load(value_of(samples))
    np.testing.assert_array_equal(loaded, samples)
    assert rate == RATE
    test = np.float32([noisy(channel) for channel in samples])
    expected = distance(wav(samples), wav(test))
    assert distance(value_of(samples), value_of(test), sample_rate=48000) == expected > 0
    assert distances([value_of(samples)] * 2, [value_of(test), wav(samples)]).tolist() == [
        expected,
        0,
    ]
    with pytest.raises(ValueError, match="not a single one"):
        distances(value_of(samples), value_of(test))


def test_values_make_pairs_and_single_clips(value_of):
    transform = CochlearBandTransformer().transform
    other = np.float32([noisy(MONO[0])])
    pairs = [(value_of(MONO), value_of(other)), (value_of(other), value_of(MONO))] * 2
    frames = transform(pairs)
    np.testing.assert_array_equal(frames[1], transform([(wav(other), wav(MONO))])[0])
    for X in (pairs, frames, pd.DataFrame(pairs, columns=["reference", "test"])):
        assert clip_labels(X).tolist() == [0, 1, 0, 1]
    for X in (value_of(MONO), [value_of(MONO)], [value_of(MONO)] * 2):
        np.testing.assert_array_equal(transform(X)[0], transform([wav(MONO)])[0])


def test_a_decoder_runs_once_and_is_not_sent_to_workers():
    reference = Decoder(STEREO)
    pairs = check_pairs([(reference, Decoder(STEREO)), (reference, wav(STEREO))])
    assert reference.n_runs == 1
    assert not any(isinstance(clip, Decoder) for pair in pairs for clip in pair)
    with pytest.raises(ValueError, match=r"^Pair 1: .*No audio frames were decoded\.$"):
        check_pairs([(reference, reference), (reference, Decoder(None))])


@pytest.mark.parametrize(
    ("value", "cause"),
    [
        ({"array": MONO, "sample_rate": 8000}, r"test is a dict with the keys.*'sample_rate'"),
        ({"array": MONO, "sampling_rate": None, "bytes": None, "path": "a.wav"}, "is a dict"),
        ({"audio": {"array": MONO, "sampling_rate": RATE}, "path": "a.wav"}, "is a dict"),
        ({"bytes": None, "path": None}, "is a dict"),
        ({"array": MONO, "sampling_rate": np.array([RATE] * 2)}, "not a number"),
        ({"bytes": b"", "path": "b.wav"}, r"b\.wav is empty"),
        ({"bytes": b"a.wav", "path": None}, "test content is not audio"),
    ],
    ids=range(7),
)
def test_a_bad_value_is_refused(value, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.wav").write_bytes(wav(MONO))
    with pytest.raises(ValueError, match=cause):
        distance("a.wav", value, sample_rate=RATE)
