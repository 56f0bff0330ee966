"""All ratings here are synthetic."""

import pickle
import re
from functools import partial

import numpy as np
import pytest
import sklearn
from scipy import signal
from scipy.optimize import approx_fprime
from scipy.stats import spearmanr
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score

from skpercept import AuditoryMetric, compare, load_metric, make_metric, save_metric
from skpercept.metrics._auditory import reweighting
from skpercept.model_selection import ClipKFold
from tests.sounds import melody, noisy

RATE = 48000


@pytest.fixture(scope="module")
def pairs():
    """Sixteen clips, each with three tests that add noise and three that lose treble."""
    rng = np.random.default_rng(0)
    made = []
    for seed in range(16):
        sound = melody(0.4, RATE, seed=seed)
        for _ in range(3):
            dull = signal.filtfilt(*signal.butter(3, rng.uniform(0.03, 0.2)), sound)
            made += [(sound, noisy(sound, rng.uniform(15, 45), seed)), (sound, dull)]
    return made


@pytest.fixture(scope="module", params=["auditory-v1", "auditory-v2", "auditory-v3"])
def name(request):
    return request.param


@pytest.fixture(scope="module")
def new(name):
    return partial(AuditoryMetric, parameters=name)


@pytest.fixture(scope="module")
def frames(pairs, name):
    return make_metric(name)[0].transform(pairs)


@pytest.fixture(scope="module")
def shipped(new, frames):
    return new().predict(frames)


@pytest.fixture(scope="module")
def ratings(shipped):
    """Listeners who hardly mind added sound."""
    return shipped * np.resize([0.15, 1], len(shipped))


def test_thirty_pairs_teach_it_that_added_sound_counts_less(new, frames, shipped, ratings):
    metric = new().fit(frames[:30], ratings[:30])
    before = spearmanr(shipped[30:], ratings[30:])[0]
    assert 1 - spearmanr(metric.predict(frames[30:]), ratings[30:])[0] < (1 - before) / 4
    assert metric.symmetric_ is False
    forward, backward = metric.pair_distance([frames[0], frames[0][::-1]])
    assert forward < backward / 2
    assert metric.pair_distance([frames[0][[0, 0]]])[0] == 0


def test_a_symmetric_fit_stays_symmetric(new, frames, ratings):
    metric = new(asymmetric=False).fit(frames, ratings)
    assert metric.symmetric_ is True
    forward, backward = metric.pair_distance([frames[0], frames[0][::-1]])
    assert forward == backward


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.slow
def test_noisy_or_shuffled_ratings_leave_it_near_the_shipped_metric(
    name, new, frames, shipped, seed
):
    # auditory-v3 spreads these pairs less widely, so a small factor reorders more of them.
    least = 0.9 if name == "auditory-v3" else 0.95
    rng = np.random.default_rng(seed)
    truth = shipped[:30]
    for y in (rng.permutation(truth), truth + truth.std() * rng.standard_normal(30)):
        predicted = new().fit(frames[:30], y).predict(frames[30:])
        assert spearmanr(predicted, shipped[30:])[0] > least


only_v1 = pytest.mark.parametrize("name", ["auditory-v1"], indirect=True)


def parts_of(metric, frames):
    return reweighting.DistanceModel(
        list(map(metric.scoring_metric().weight_sensitivities, frames))
    )


@pytest.mark.parametrize("asymmetric", [True, False])
@only_v1
@pytest.mark.slow
def test_the_gradient_matches_finite_differences(frames, ratings, asymmetric):
    metric = AuditoryMetric()
    parts = parts_of(metric, frames[:20])
    basis = reweighting.prior_basis(7, asymmetric=asymmetric)
    factors = 0.5 * np.random.default_rng(0).standard_normal(basis.shape[1])

    def cost(x):
        y = ratings[:20] + metric.predict(frames[:20])
        weights = metric.scoring_metric().weights
        return reweighting.cost_and_gradient(x, parts, y, weights, basis, 5.0, 20.0)

    expected = approx_fprime(factors, lambda x: cost(x)[0], 1e-7)
    np.testing.assert_allclose(cost(factors)[1], expected, atol=1e-4)


@only_v1
def test_the_fit_optimises_the_distance_that_predict_uses(frames, ratings):
    metric = AuditoryMetric().fit(frames, ratings)
    parts = parts_of(metric, frames)
    expected = parts.distances(metric.weights_)[0]
    np.testing.assert_allclose(metric.pair_distance(frames), expected, rtol=1e-5)


@pytest.mark.slow
def test_fitting_again_starts_from_the_shipped_weights(new, frames, shipped, ratings):
    metric = new().fit(frames, ratings)
    first = metric.weights_
    np.testing.assert_array_equal(metric.set_params(n_jobs=2).fit(frames, ratings).weights_, first)
    np.testing.assert_array_equal(metric.fit(frames).predict(frames), shipped)


@pytest.mark.parametrize("routing", [False, True])
def test_it_works_in_scikit_learns_searches(name, pairs, ratings, routing):
    X, y, groups = pairs[:24], ratings[:24], np.arange(24) // 6
    given = {"params": {"groups": groups}} if routing else {"groups": groups}
    model = make_metric(name)
    with sklearn.config_context(enable_metadata_routing=routing):
        assert cross_val_score(model, X, y, cv=ClipKFold(2), **given).min() > 0.3
        assert cross_val_predict(model, X, y, cv=ClipKFold(2), **given).shape == (24,)
        grid = {"auditorymetric__shrinkage": [1e6, 0.3]}
        search = GridSearchCV(model, grid, cv=ClipKFold(2)).fit(X, y, groups=groups)
    assert search.best_params_ == {"auditorymetric__shrinkage": 0.3}


def test_a_refit_is_stored_whole_and_never_carries_the_pinned_name(name, pairs, ratings, tmp_path):
    model = make_metric(name).fit(pairs[:12], ratings[:12])
    save_metric(model, tmp_path / "model.json")
    expected = model.predict(pairs[12:15])
    assert len(pickle.dumps(model)) < 4000
    for stored in (load_metric(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(stored.predict(pairs[12:15]), expected)
    names = [compare(*pairs[0], sample_rate=RATE, metric=m).metric for m in (model, clone(model))]
    assert re.fullmatch(rf"{name} \(refitted [0-9a-f]{{8}}\)", names[0]) and names[1] == name
    model[-1].weights_ = -model[-1].weights_
    with pytest.raises(ValueError, match="weights"):
        save_metric(model, tmp_path / "model.json")


def test_bad_ratings_are_refused(new, frames, ratings):
    for X, y, cause in (
        (frames[:6], ratings[:6], "single clip"),
        (frames, np.ones(len(frames)), "constant"),
        (frames, ratings[1:], "differ in length"),
        (frames, np.append(ratings[1:], np.nan), "Pair 95.*NaN"),
    ):
        with pytest.raises(ValueError, match=cause):
            new().fit(X, y)


def test_ratings_that_run_the_wrong_way_warn(new, frames, ratings):
    with pytest.warns(UserWarning, match="dissimilarity"):
        new().fit(frames, 100 - ratings)


@pytest.mark.parametrize("scale", [(1, 5), (0, 100), (10, 0)])
def test_a_refit_rates_on_the_listeners_own_scale(name, pairs, shipped, scale):
    target = np.clip(100 * shipped[:24] / shipped[:24].max(), 0, 100)
    model = make_metric(name, scale=scale).fit(pairs[:24], target)
    worst, best = scale
    for pair, y in zip(pairs[:4], model.predict(pairs[:4]), strict=True):
        rating = compare(*pair, sample_rate=RATE, metric=model).rating
        assert rating == pytest.approx(best + min(y, 100) / 100 * (worst - best))
    same = compare(pairs[0][0], pairs[0][0], sample_rate=RATE, metric=model).rating
    assert same == pytest.approx(best, abs=0.03 * abs(best - worst))
    assert (
        compare(*pairs[0], sample_rate=RATE, metric=make_metric(name, scale=scale)).rating is None
    )
    with pytest.raises(ValueError, match=r"scale must be \(worst, best\)"):
        make_metric(name, scale=(3, 3)).fit(pairs[:12], target[:12])
