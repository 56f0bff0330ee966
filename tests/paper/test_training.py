import pickle
import tracemalloc
from itertools import combinations

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold, LeaveOneGroupOut, cross_val_score

from skpercept import BMTransformer, EuclideanMetric, LinearPerceptualMetric, ParametricBMMetric
from skpercept.hearing.membrane import make_membrane, vibration
from skpercept.metrics._paper import trained
from skpercept.model_selection import ClipKFold
from tests.paper.frames import frame_pairs, mean_distances, rated_frames

both = pytest.mark.parametrize("kind", [LinearPerceptualMetric, ParametricBMMetric])
QUICK = {"cv": 3, "batch_size": 128, "max_updates": 100, "validate_every": 20, "random_state": 0}


def known_matrix():
    matrix = np.random.default_rng(5).standard_normal((2, 8)) * 0.5 ** np.arange(8)
    return lambda frames: frames @ matrix.T


def known_curves():
    """Sharper tuning than the measured curves have, and an ear that favours two bands."""
    measured = make_membrane()
    exponents = measured.exponents * np.exp(-np.abs(measured.offsets) / 2)
    scales = np.array([0.01, 0.01, 1, 0.01, 0.01, 0.01, 0.5, 0.01])
    return lambda frames: vibration(frames, measured._replace(exponents=exponents, scales=scales))


@pytest.mark.filterwarnings("ignore:No validation fold")
@pytest.mark.parametrize(
    ("kind", "truth"), [(LinearPerceptualMetric, known_matrix), (ParametricBMMetric, known_curves)]
)
def test_learns_synthetic_ratings_and_nothing_from_shuffled_ones(kind, truth):
    (seen, _), (unseen, _) = frame_pairs(40, seed=0), frame_pairs(100, seed=1)
    y, y_unseen = mean_distances(seen, truth()), mean_distances(unseen, truth())
    metric = kind(**{**QUICK, "max_updates": 600})
    start = clone(metric).set_params(max_updates=0).fit(seen, y).score(unseen, y_unseen)
    end = metric.fit(seen, y).score(unseen, y_unseen)
    assert end > max(start + 0.2, 0.9)

    shuffled = np.random.default_rng(0).permutation(y)
    scores = cross_val_score(metric, seen, shuffled, cv=ClipKFold(2))
    assert abs(scores.mean()) < 2 / np.sqrt(len(seen))
    assert metric.fit(seen, shuffled).score(unseen, y_unseen) < start + 0.05


def test_defaults_are_those_of_oh_et_al():
    for kind in (LinearPerceptualMetric, ParametricBMMetric):
        known = dict(cv=9, batch_size=512, learning_rate=0.1, patience=1000, max_updates=100_000)
        assert known.items() <= kind().get_params().items()


@both
def test_jobs_do_not_change_the_result(kind):
    X, y, _ = rated_frames()
    expected = kind(**QUICK).fit(X, y).predict(X)
    assert_array_equal(kind(**QUICK, n_jobs=2).fit(X, y).predict(X), expected)
    assert not np.array_equal(kind(**QUICK | {"random_state": 1}).fit(X, y).predict(X), expected)


@pytest.mark.slow
def test_worker_processes_give_the_same_result():
    X, y, _ = rated_frames()
    with joblib.parallel_config(backend="loky", n_jobs=2, max_nbytes=100):
        found = LinearPerceptualMetric(**QUICK).fit(X, y)
    assert_array_equal(found.components_, LinearPerceptualMetric(**QUICK).fit(X, y).components_)


@both
@pytest.mark.parametrize("grouping", ["none", "two clips in each", "one pair in each"])
def test_the_validation_folds_are_made_of_whole_clips(kind, grouping):
    """With no updates, a fold's score is the r of its pairs, and that shows which they are."""
    X, y, clips = rated_frames(n_clips=7)
    groups = {"none": None, "two clips in each": clips // 2, "one pair in each": np.arange(len(X))}
    metric = kind(**QUICK | {"max_updates": 0}).fit(X, y, groups=groups[grouping])
    distances = metric.pair_distance(X)
    labels = clips // 2 if grouping == "two clips in each" else clips
    all_labels = sorted(set(labels))

    def correlation(fold):
        pairs = np.isin(labels, fold)
        return np.corrcoef(distances[pairs], y[pairs])[0, 1]

    possible = {fold: correlation(fold) for n in (1, 2, 3) for fold in combinations(all_labels, n)}
    held_out = []
    for score in metric.validation_scores_:
        (fold,) = [fold for fold, r in possible.items() if abs(r - score) < 1e-5]
        held_out += fold
    assert sorted(held_out) == all_labels


def test_folds_are_one_for_each_clip_when_clips_are_few():
    X, y, _ = rated_frames(n_clips=4)
    assert len(LinearPerceptualMetric(max_updates=0).fit(X, y).n_updates_) == 4


@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_a_splitter_is_used_unless_it_leaks():
    X, y, _ = rated_frames()
    metric = LinearPerceptualMetric(cv=LeaveOneGroupOut(), max_updates=0)
    assert len(metric.fit(X, y).n_updates_) == 12
    with pytest.raises(ValueError, match="both sides"):
        metric.set_params(cv=KFold(5)).fit(X, y)


def test_the_best_parameters_are_averaged_by_validation_r(monkeypatch):
    trainings, train = [], trained.train

    def train_and_record(*args, split, **kwargs):
        result = train(*args, split=split, **kwargs)
        trainings.append((split[1], result))
        return result

    monkeypatch.setattr(trained, "train", train_and_record)
    X, y, clips = rated_frames(n_clips=6)
    y[clips == 0] = y.mean()
    y[clips == 1] = -y[clips == 1] + 2 * y.mean()
    metric = LinearPerceptualMetric(**QUICK | {"cv": 6, "learning_rate": 0.01}).fit(X, y)
    scores = metric.validation_scores_
    assert np.isnan(scores).sum() == 1
    assert (scores < 0).any()
    weights = np.where(scores > 0, scores, 0) / scores[scores > 0].sum()
    assert_allclose(metric.fold_weights_, weights)
    matrices = np.array([result.parameters for _, result in trainings])
    assert_allclose(metric.components_, np.tensordot(weights, matrices, 1), atol=1e-7)
    for held_out, result in trainings:
        if np.ptp(y[held_out]):
            distances = mean_distances(X, lambda frames, m=result.parameters: frames @ m.T)
            r = np.corrcoef(distances[held_out], y[held_out])[0, 1]
            assert result.validation_score == pytest.approx(r, abs=1e-4)


def test_training_stops_by_patience_or_at_the_limit(capsys):
    X, y, _ = rated_frames()
    metric = LinearPerceptualMetric(**QUICK | {"max_updates": 10**5}, patience=60, tol=0).fit(X, y)
    for n_updates, curve, r in zip(
        metric.n_updates_, metric.learning_curves_, metric.validation_scores_, strict=True
    ):
        assert curve[:, 0].tolist() == list(range(0, n_updates + 1, 20))
        assert n_updates == curve[curve[:, 2].argmin(), 0] + 60
        assert curve[:, 2].min() == pytest.approx(1 - r)
    assert metric.set_params(tol=2).fit(X, y).n_updates_.tolist() == [60] * 3
    assert capsys.readouterr() == ("", "")
    metric.set_params(max_updates=30, verbose=1).fit(X, y)
    assert metric.n_updates_.tolist() == [30] * 3
    assert "fold 3 of 3: 30 updates" in capsys.readouterr().err


def test_keeps_the_initial_parameters_when_no_fold_correlates():
    X, _, _ = rated_frames()
    with pytest.warns(ConvergenceWarning, match="initial"):
        metric = LinearPerceptualMetric(cv=3, max_updates=1).fit(X, -EuclideanMetric().predict(X))
    assert_array_equal(metric.components_, np.eye(8))
    assert_array_equal(np.argsort(metric.predict(X)), np.argsort(metric.pair_distance(X)))


@both
def test_a_step_far_too_large_leaves_a_usable_metric(kind):
    X, y, _ = rated_frames()
    assert np.isfinite(kind(**QUICK, learning_rate=1e6).fit(X, y).predict(X)).all()


@pytest.mark.parametrize("unit", [2.0**-70, 2.0**70])
def test_linear_training_ignores_the_unit_of_the_input(unit):
    X, y, _ = rated_frames()
    scaled = LinearPerceptualMetric(**QUICK).fit([pair * unit for pair in X], y)
    assert_allclose(scaled.components_, LinearPerceptualMetric(**QUICK).fit(X, y).components_)


def test_the_untrained_parametric_model_approximates_the_bm_model():
    X, y, _ = rated_frames()
    metric = ParametricBMMetric(max_updates=0).fit(X, y)
    assert metric.exponents_.shape == (21, 25)
    assert_allclose(metric.exponents_, metric.initial_exponents_)
    assert_allclose([metric.base_, *metric.scales_], [10, *np.ones(8)])
    expected = EuclideanMetric().predict(BMTransformer().transform(X))
    assert_allclose(metric.pair_distance(X), expected, rtol=0.05)


def test_every_parametric_parameter_trains_even_with_digital_silence():
    X, y, _ = rated_frames()
    for pair in X:
        pair[:, :4] = 0
    metric = ParametricBMMetric(**QUICK).fit(X, y)
    assert metric.levels_db_[:5].tolist() == [0] * 5
    assert metric.base_ != pytest.approx(10, abs=1e-6)
    assert np.all(np.abs(metric.scales_ - 1) > 1e-6)
    assert np.abs(metric.exponents_ - metric.initial_exponents_)[7:].max(axis=1).min() > 1e-6
    assert np.isfinite(metric.predict(X)).all()


@both
def test_frames_are_held_once_while_fitting_and_not_kept(kind):
    X, y, _ = rated_frames(n_bands=32)
    metric = kind(**QUICK | {"max_updates": 20}, n_jobs=3)
    size = len(pickle.dumps(metric.fit(X, y)))
    long = [np.tile(pair, (1, 200, 1)) for pair in X]
    tracemalloc.start()
    metric.fit(long, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * sum(pair.nbytes for pair in long)
    assert len(pickle.dumps(metric)) < 1.01 * size
