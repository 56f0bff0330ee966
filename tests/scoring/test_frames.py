"""Frames carry their own rate, layout and clip. All ratings are synthetic."""

import copy
import io
import pickle
import warnings

import numpy as np
import pytest
import soundfile
from sklearn.base import clone
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from skpercept import (
    AudioWarning,
    AuditoryMetric,
    CochlearBandTransformer,
    EuclideanMetric,
    distance,
    make_metric,
)
from skpercept.audio import load
from skpercept.metrics import METRIC_NAMES
from skpercept.model_selection import ClipKFold, clip_labels
from tests.sounds import melody, noisy

CLIPS = [0, 0, 0, 1, 1, 1, 2, 2, 2, 3, 3, 3]
TARGET = np.array([80.0, 50, 20] * 4) + np.arange(12)
SOUND = melody(0.6, 48000)
PAIR = (SOUND, 48000), (noisy(SOUND), 48000)


@pytest.fixture(scope="module")
def paths(tmp_path_factory):
    """Each 16 kHz reference has tests at three rates, one in stereo, and has a copy as FLAC."""
    folder, pairs = tmp_path_factory.mktemp("clips"), []
    for clip in range(4):
        sound = np.round(melody(0.4, 16000, seed=clip) * 32767).astype(np.int16)
        for rate, snr_db, suffix in ((16000, 10, "wav"), (44100, 20, "wav"), (48000, 30, "flac")):
            reference, test = folder / f"{clip}.{suffix}", folder / f"{clip}-{rate}.wav"
            samples = load((sound, 16000), sample_rate=rate)[0][0]
            channels = [noisy(samples, snr_db, seed) for seed in range(1 + (rate == 44100))]
            soundfile.write(reference, sound, 16000)
            soundfile.write(test, np.transpose(channels), rate)
            pairs.append((reference, test))
    return pairs


@pytest.mark.parametrize("name", METRIC_NAMES)
def test_frames_and_paths_give_the_same_folds(paths, name):
    frames = make_metric(name)[:-1].transform(paths)
    for X in (paths, frames, pickle.loads(pickle.dumps(frames)), [f[..., 3:, :] for f in frames]):
        assert clip_labels(X).tolist() == CLIPS


@pytest.mark.parametrize("form", ["arrays", "bytes", "streams", "workers"])
def test_frames_know_their_clip_however_it_was_given(paths, form):
    read = {
        "arrays": soundfile.read,
        "bytes": lambda path: path.read_bytes(),
        "streams": lambda path: io.BytesIO(path.read_bytes()),
        "workers": str,
    }[form]
    pairs = [tuple(map(read, pair)) for pair in paths]
    front_end = make_metric("auditory")[0].set_params(n_jobs=2 if form == "workers" else None)
    assert clip_labels(front_end.transform(pairs)).tolist() == clip_labels(pairs).tolist() == CLIPS


def test_plain_frames_that_could_leak_are_warned_of(paths):
    frames = list(map(np.array, make_metric("auditory")[0].transform(paths)))
    with pytest.warns(UserWarning, match="Pass groups"):
        clip_labels(frames)
    with warnings.catch_warnings(action="error"):
        assert clip_labels(frames, groups=CLIPS).tolist() == CLIPS


def test_one_recording_is_one_clip_as_a_file_or_as_samples(paths):
    pcm = soundfile.read(paths[0][0], dtype="int16")[0]
    forms = paths[0][0], pcm, (pcm / 32768, 16000), np.stack([pcm, pcm]), pcm[::-1]
    assert clip_labels([(form, pcm) for form in forms]).tolist() == [0, 0, 0, 0, 1]


def test_cross_validation_on_frames_equals_that_on_paths(paths):
    model = make_metric("auditory")
    on_paths = cross_val_predict(model, paths, TARGET, cv=ClipKFold(2))
    on_frames = cross_val_predict(model[-1], model[:-1].transform(paths), TARGET, cv=ClipKFold(2))
    np.testing.assert_array_equal(on_frames, on_paths)


@pytest.mark.parametrize("name", ["auditory", "auditory-v1"])
def test_the_metric_follows_the_transformers_frame_rate(name):
    model = make_metric(name).set_params(cochlearbandtransformer__hop_length=128)
    with warnings.catch_warnings(action="error"):
        (found,) = model.predict([PAIR])
        assert distance(*PAIR, metric=model) == found
    (frames,) = model[0].transform([PAIR])
    told = clone(model[-1]).set_params(frame_rate_hz=375)
    assert told.predict([np.asarray(frames)])[0] == found
    assert found == pytest.approx(distance(*PAIR, metric=name), rel=0.1)
    # Every fourth frame is what the usual hop gives.
    assert model[-1].predict([frames[..., ::4, :]])[0] == pytest.approx(
        distance(*PAIR, metric=name), rel=0.03
    )


@pytest.mark.parametrize(
    "change", [{"sample_rate": 16000}, {"hop_length": 1024}, {"frame_length": 512}]
)
def test_frames_of_another_duration_are_warned_of(change):
    model = make_metric("auditory")
    model[0].set_params(**change)
    for score in (lambda: model.predict([PAIR]), lambda: distance(*PAIR, metric=model)):
        with pytest.warns(AudioWarning, match="made for frames of 21 ms"):
            score()


def test_a_stated_rate_that_contradicts_the_frames_is_ignored_with_a_warning():
    with pytest.warns(AudioWarning, match="frame_rate_hz=30 is ignored"):
        assert make_metric("auditory", frame_rate_hz=30).predict([PAIR])[0] == distance(*PAIR)


@pytest.mark.parametrize("metric", [AuditoryMetric(), EuclideanMetric(), make_metric()[-1]])
def test_a_single_clip_is_never_taken_for_a_pair(paths, metric):
    model = make_pipeline(CochlearBandTransformer(fine_structure=True), metric)
    for X in (paths[0][0], [paths[0][0]]):
        with pytest.raises(ValueError, match="single clip"):
            model.predict(X)
    assert model.transform(paths[0][0])[0].ndim == (3 if isinstance(metric, EuclideanMetric) else 2)
    with pytest.raises(ValueError, match="clip cannot be recognised"):
        clip_labels(model[0].transform([paths[0][0]]))


@pytest.mark.parametrize(
    "change",
    [
        copy.deepcopy,
        lambda frames: 2 * frames,
        lambda frames: frames.astype(float),
        lambda frames: frames[::-1],
        lambda frames: np.where(frames > 0, frames, 0),
        lambda frames: frames[..., np.ones(frames.shape[-2], bool), :],
        lambda frames: (np.array(frames[0]), frames[1]),
        lambda frames: (frames[0], frames[1]),
    ],
)
def test_the_rate_survives_everyday_operations(change):
    model = make_metric("auditory").set_params(cochlearbandtransformer__hop_length=256)
    (frames,) = model[0].transform([PAIR])
    assert model[-1].predict([change(frames)]) == pytest.approx(model.predict([PAIR]), rel=1e-5)


def test_frames_act_as_arrays_and_plain_arrays_are_still_taken():
    model = make_metric("auditory")
    (frames,) = model[0].transform([PAIR])
    plain = np.array(frames)
    assert isinstance(frames.max(), np.float32) and isinstance(frames[0, 0, 0, 0], np.float32)
    for key in (0, (1, 0), (..., 3), (..., None), frames > 0.01, (slice(None), 0), [0, 1, 0], ()):
        np.testing.assert_array_equal(frames[key], plain[key])
    np.testing.assert_allclose(frames.mean(axis=-1), plain.mean(axis=-1))
    for X in ([plain], plain[None], [plain.tolist()]):
        assert model[-1].predict(X)[0] == distance(*PAIR)


@pytest.mark.parametrize(
    "step", list(make_metric("auditory")), ids=lambda step: type(step).__name__
)
@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_no_attributes_set_in_init,
        estimator_checks.check_parameters_default_constructible,
        estimator_checks.check_get_params_invariance,
        estimator_checks.check_set_params,
        estimator_checks.check_estimator_repr,
        estimator_checks.check_mixin_order,
    ],
)
def test_the_default_metric_passes_scikit_learns_checks(step, check):
    check(type(step).__name__, clone(step))


def test_the_default_metrics_fit_changes_neither_settings_nor_input(paths):
    front_end, metric = make_metric("auditory")
    frames = front_end.transform(paths)
    for pair in frames:
        pair.flags.writeable = False
    settings = metric.get_params()
    expected = metric.fit(frames, TARGET).predict(frames)
    assert metric.get_params() == settings
    assert all(key.endswith("_") for key in vars(metric).keys() - settings)
    np.testing.assert_array_equal(metric.fit(frames, TARGET).predict(frames[::-3]), expected[::-3])
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(metric)).predict(frames), expected)
    assert expected.mean() == pytest.approx(TARGET.mean())
