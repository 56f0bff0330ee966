import pickle

import numpy as np
import pandas as pd
import pytest
import soundfile
from sklearn.base import clone

from skpercept import AudioWarning, CochlearBandTransformer, compare
from skpercept._scoring import analysis
from skpercept.audio._reading import limits
from skpercept.hearing import bands
from tests.audio.conftest import RATE
from tests.sounds import melody, noisy


def plain_frames(sound, frame_length=1024, hop_length=512, n_bands=96):
    """The method with no short cuts, in float64."""
    sound = sound.astype(float) / np.abs(sound).max()
    window = np.hanning(frame_length + 1)[:-1]
    edges = 165.4 * (10 ** (2.1 * np.arange(n_bands + 1) / n_bands) - 0.88) * frame_length / RATE
    bins = np.arange(frame_length // 2 + 1)
    frames = []
    for start in range(0, len(sound) - frame_length + 1, hop_length):
        spectrum = np.fft.rfft(window * sound[start : start + frame_length])
        power = np.abs(spectrum / (frame_length / 4)) ** 2
        shares = [
            np.clip(bins + 0.5, low, high) - np.clip(bins - 0.5, low, high)
            for low, high in zip(edges[:-1], edges[1:], strict=True)  # noqa: RUF007
        ]
        frames.append([np.average(power, weights=share) for share in shares])
    return 20e-6 * 10 ** ((90.302 + 10 * np.log10(frames)) / 20)


@pytest.mark.parametrize("options", [{}, {"frame_length": 600, "hop_length": 700, "n_bands": 20}])
def test_frames_equal_the_plain_version(options):
    sound = noisy(melody(0.3), 30)
    (frames,) = CochlearBandTransformer(**options).transform([sound])
    np.testing.assert_allclose(frames, plain_frames(sound, **options), rtol=1e-3)


def test_a_full_scale_sine_has_power_one():
    assert bands.power_spectrum(np.sin(2 * np.pi * 40 * np.arange(1024) / 1024))[
        40
    ] == pytest.approx(1)
    np.testing.assert_allclose(bands.band_weights(RATE, 1024).sum(axis=0), 1)


def test_stereo_planes_equal_each_channel_alone(sound):
    left, right = sound, melody(2.0, seed=1)
    options = {"match_level": False, "align": False}
    alone = CochlearBandTransformer(**options).transform([left, right, (left - right) / 2])
    stereo = CochlearBandTransformer(channels="stereo", **options)
    both, mixed = stereo.transform([(np.stack([left, right]), left), (left, left)])
    np.testing.assert_allclose(both[0], alone, atol=1e-6)
    np.testing.assert_array_equal(both[1], [alone[0], alone[0], 0 * alone[0]])
    np.testing.assert_array_equal(mixed, [[alone[0]]] * 2)


def test_every_form_of_x_gives_the_same_frames(sound, tmp_path):
    test = noisy(sound)
    paths = [tmp_path / "reference.wav", tmp_path / "test.wav"]
    for path, samples in zip(paths, (sound, test), strict=True):
        soundfile.write(path, samples, RATE, subtype="FLOAT")
    transformer = CochlearBandTransformer()
    (expected,) = transformer.transform([(sound, test)])
    assert expected.shape == (2, 171, 96)
    for X in (
        [paths],
        np.array([list(map(str, paths))]),
        pd.DataFrame([paths]),
        pd.DataFrame({"test": paths[1:], "reference": paths[:1], "score": [3]}),
        pd.DataFrame({"Degraded": paths[1:], "ref_path": paths[:1]}),
        pd.DataFrame({"test": paths[1:], "source": paths[:1]}),
        np.array([[sound, test]]),
        [((sound, RATE), paths[1])],
        iter([(sound.tolist(), test.tolist())]),
    ):
        np.testing.assert_array_equal(transformer.transform(X), [expected])
    for clip in (paths[0], sound, (sound, RATE)):
        np.testing.assert_array_equal(transformer.transform([clip]), expected[:1])
        np.testing.assert_array_equal(transformer.transform(clip), expected[:1])


def test_a_reference_has_the_same_frames_in_each_pair_and_is_read_once(sound, monkeypatch):
    opened, real = [], analysis.open_signal
    monkeypatch.setattr(
        analysis, "open_signal", lambda clip, **k: opened.append(k["role"]) or real(clip, **k)
    )
    tests = [noisy(sound), np.append(np.zeros(999), sound), 9 * sound[:50_000]]
    with pytest.warns(AudioWarning, match="Pair 2: .*missing"):
        frames = CochlearBandTransformer().transform([(sound, test) for test in tests])
    assert opened.count("reference") == 1
    for pair in frames:
        np.testing.assert_array_equal(pair[0], frames[0][0])


@pytest.mark.slow
def test_jobs_change_neither_frames_nor_warnings(sound):
    X = [(sound, noisy(sound)), (sound, sound[:50_000]), (sound[::-1], sound[::-1])]
    with pytest.warns(AudioWarning, match="Pair 1"):
        serial = CochlearBandTransformer().transform(X)
    with pytest.warns(AudioWarning, match="Pair 1"):
        np.testing.assert_array_equal(CochlearBandTransformer(n_jobs=2).transform(X), serial)


@pytest.mark.parametrize(("block", "memory"), [(3001, 2**30), (50_000, 1000)])
def test_the_result_does_not_depend_on_the_block_size(metric, block, memory, monkeypatch, tmp_path):
    stereo = np.stack([melody(3.0, 32000), melody(3.0, 32000, seed=1)], axis=1)
    test = np.concatenate([np.zeros((777, 2)), noisy(stereo)])
    soundfile.write(tmp_path / "test.flac", test, 32000)
    expected = compare((stereo, 32000), tmp_path / "test.flac", metric=metric)
    monkeypatch.setattr(limits, "BLOCK_SAMPLES", block)
    monkeypatch.setattr(limits, "MEMORY_BYTES", memory)
    monkeypatch.setattr("skpercept._scoring.recipe.BLOCK_FRAMES", 50)
    found = compare((stereo, 32000), tmp_path / "test.flac", metric=metric)
    assert found.delay_ms == expected.delay_ms
    assert found.distance == pytest.approx(expected.distance, rel=1e-6)
    np.testing.assert_allclose(found.frame_distance, expected.frame_distance, rtol=1e-4)


def test_an_error_names_the_pair(sound, tmp_path):
    broken = sound.copy()
    broken[RATE] = np.nan
    with pytest.raises(ValueError, match=r"Pair 1: the test array has NaN samples at 1\.000 s"):
        CochlearBandTransformer().transform([(sound, sound), (sound, broken)])
    with pytest.raises(FileNotFoundError, match=r"Pair 0: .*gone\.wav"):
        CochlearBandTransformer().transform([(tmp_path / "gone.wav", sound)])
    for X, cause in (
        ([], "empty"),
        ([(sound, sound), sound], "mixes"),
        (np.zeros((4, 1000)), "n_pairs, 2, n_samples"),
        ([(sound, sound, sound)], "3 clips"),
        (pd.DataFrame([["a", "b", "c"]]), "two columns"),
    ):
        with pytest.raises(ValueError, match=cause):
            CochlearBandTransformer().transform(X)


@pytest.mark.parametrize(
    "bad", [{"hop_length": 0}, {"n_bands": 2.5}, {"align": "no"}, {"channels": 2}]
)
def test_a_bad_parameter_is_named(sound, bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        CochlearBandTransformer(**bad).transform([sound])


def test_it_clones_and_pickles_without_audio(sound):
    transformer = clone(CochlearBandTransformer(n_bands=30)).fit([(sound, sound)])
    expected = transformer.transform([sound])
    assert len(pickle.dumps(transformer)) < 1000
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(transformer)).transform([sound]), expected
    )
