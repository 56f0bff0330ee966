"""What every metric offers: scikit-learn's checks in their pair-shaped form, and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import pearsonr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks

from skpercept import BMTransformer, EuclideanMetric, LinearPerceptualMetric, ParametricBMMetric
from skpercept.metrics._calibration import apply_calibration, fit_calibration
from tests.paper.frames import frame_pairs, mean_distances, rated_frames
from tests.sounds import melody

QUICK = {"cv": 2, "batch_size": 32, "max_updates": 20, "validate_every": 10, "random_state": 0}
TRAINED = [LinearPerceptualMetric(**QUICK), ParametricBMMetric(**QUICK)]
X, Y, CLIPS = rated_frames()


@pytest.fixture(params=[EuclideanMetric(), *TRAINED], ids=lambda metric: type(metric).__name__)
def metric(request):
    return clone(request.param)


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
def test_checks_that_need_no_data(metric, check):
    check(type(metric).__name__, metric)


def test_fit_changes_neither_settings_nor_input_and_can_be_repeated(metric):
    frozen = [pair.copy() for pair in X]
    for pair in frozen:
        pair.flags.writeable = False
    settings = metric.get_params()
    assert metric.fit(frozen, Y) is metric
    expected = metric.predict(frozen)
    assert metric.get_params() == settings
    assert all(key.endswith("_") for key in vars(metric).keys() - settings)
    metric.fit(*rated_frames(n_bands=5, seed=1)[:2])
    assert_array_equal(metric.fit(X, pd.Series(Y, index=Y)).predict(X), expected)
    assert_array_equal(pickle.loads(pickle.dumps(metric)).predict(X), expected)


def test_a_pairs_result_depends_on_that_pair_alone(metric):
    expected = metric.fit(X, Y).predict(X)
    assert_array_equal(metric.predict(X[::-3]), expected[::-3])
    assert_allclose(metric.predict([pair.tolist() for pair in X[:2]]), expected[:2], rtol=1e-4)
    assert_array_equal(metric.predict(np.stack(X[:4])), expected[:4])
    assert_allclose(metric.predict([np.tile(X[0], (1, 500, 1))]), expected[0], rtol=1e-5)


def test_the_methods_agree(metric):
    distances = metric.fit(X, Y).pair_distance(X)
    assert_allclose(distances, mean_distances(X, metric.transform), rtol=1e-4)
    reference, test = metric.transform(X)[0]
    assert_allclose(metric.difference(X[0]), test - reference, atol=1e-5 * np.abs(test).max())
    assert_array_equal(np.argsort(metric.predict(X)), np.argsort(distances))
    assert metric.predict(X).mean() == pytest.approx(Y.mean())
    assert metric.score(X, Y) == pytest.approx(pearsonr(metric.predict(X), Y).statistic)
    assert metric.score(X, Y, np.arange(48) < 9) == pytest.approx(metric.score(X[:9], Y[:9]))
    assert np.isnan(metric.score(X[:1], Y[:1]))
    assert metric.similarity(distances) is None
    assert metric.pair_distance([X[0][[0, 0]], 0 * X[0]]).tolist() == [0, 0]
    assert_allclose(metric.pair_distance([pair[::-1] for pair in X]), distances)


def test_only_the_euclidean_metric_predicts_unfitted():
    raw = mean_distances(X, lambda frames: frames)
    assert_allclose(EuclideanMetric().predict(X), raw, rtol=1e-5)
    assert_allclose(EuclideanMetric().fit(X, Y).fit(X).predict(X), raw, rtol=1e-5)
    for metric in TRAINED:
        for method in (metric.predict, metric.transform, metric.pair_distance):
            with pytest.raises(NotFittedError):
                method(X)


@given(st.lists(st.tuples(st.integers(0, 1000), st.integers(0, 100)), min_size=1, max_size=20))
def test_calibration_is_strictly_increasing_whatever_the_ratings(points):
    calibration = fit_calibration(*np.transpose(points))
    assert np.all(np.diff(apply_calibration(np.linspace(0, 5000, 50), calibration)) > 0)


def test_calibration_follows_a_saturating_scale():
    distance = np.geomspace(0.01, 100, 40)
    y = 5 + 20 * np.log1p(distance / 2)
    assert_allclose(apply_calibration(distance, fit_calibration(distance, y)), y, atol=2)


SOUND = melody(0.1)
STEREO = np.stack([SOUND, SOUND])


@pytest.mark.parametrize(
    "raw",
    [
        [("a.wav", "b.wav")] * 2,
        pd.DataFrame([("a.wav", "b.wav")] * 2),
        [(SOUND, SOUND)] * 2,
        [(SOUND, SOUND[1:])] * 2,
        [((SOUND, 44100), (SOUND, 44100))] * 2,
        [(STEREO, STEREO)] * 2,
        [(STEREO.T, STEREO.T)] * 2,
        np.stack([STEREO, STEREO]),
    ],
)
def test_raw_audio_is_refused(metric, raw):
    with pytest.raises(ValueError, match=r"Pair 0.*CochlearBandTransformer"):
        metric.fit(raw, [1, 2])
    with pytest.raises(ValueError, match="CochlearBandTransformer"):
        BMTransformer().transform(raw)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (X[3] * np.nan, "NaN"),
        (X[3] + np.inf, "infinity"),
        (X[3][..., :5], "number of bands"),
        (X[3][:, :0], "no frames"),
        (X[3][:1], "shape"),
        (X[3][:, None], "stereo"),
        ((X[3][0], X[3][1, 1:]), "as many"),
        (X[3] * 1j, "real numbers"),
    ],
)
def test_bad_frames_name_the_pair(metric, bad, cause):
    pairs = [*X[:3], bad, *X[4:]]
    with pytest.raises(ValueError, match=f"Pair 3 .*{cause}"):
        metric.fit(pairs, Y)
    with pytest.raises(ValueError, match=f"Pair 3 .*{cause}"):
        metric.fit(X, Y).predict(pairs)


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        (np.where(np.arange(48) == 7, np.nan, Y), "Pair 7 .*NaN"),
        (Y[1:], "48 pairs and y has 47"),
        (np.full(48, 3.0), "constant"),
        (["good"] * 48, "one number"),
        (np.ones((48, 2)), "one number"),
    ],
)
def test_bad_ratings(metric, y, cause):
    with pytest.raises(ValueError, match=cause):
        metric.fit(X, y)


@pytest.mark.parametrize("metric", TRAINED)
def test_what_only_training_refuses(metric):
    for arguments, cause in [
        ((X[:4], Y[:4]), "single clip"),
        ((X, Y, np.zeros(48)), "single clip"),
        ((X, Y, CLIPS[1:]), "groups has 47"),
        ((X, None), "requires y"),
        (([], []), "empty"),
    ]:
        with pytest.raises(ValueError, match=cause):
            clone(metric).fit(*arguments)
    for name, value in [("cv", 1), ("cv", "9"), ("learning_rate", 0), ("batch_size", 2.5)]:
        with pytest.raises(ValueError, match=name):
            clone(metric).set_params(**{name: value}).fit(X, Y)


def test_bands_must_match_the_fit_and_pressures_cannot_be_negative(metric):
    with pytest.raises(ValueError, match="expecting 8"):
        metric.fit(X, Y).predict(frame_pairs(n_bands=9)[0])
    with pytest.raises(ValueError, match="Pair 0 goes down"):
        ParametricBMMetric().fit([-pair for pair in X], Y)
