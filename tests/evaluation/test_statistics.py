import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from skpercept.evaluation import (
    correlations,
    map_to_ratings,
    mapped_rmse,
    noise_ceiling,
    paired_comparison,
)

FEW = {"n_resamples": 200}


def synthetic(n_clips=20, noise=0.7, seed=0):
    rng = np.random.default_rng(seed)
    target = rng.normal(size=5 * n_clips)
    return target + noise * rng.normal(size=len(target)), target, np.repeat(range(n_clips), 5)


def test_correlations_equal_scipy_with_ties():
    scores, target, groups = synthetic()
    scores, target = scores.round(), target.round(1)
    result = correlations(scores, target, groups=groups, **FEW)
    for estimate, plain in zip(
        result, (stats.pearsonr, stats.spearmanr, stats.kendalltau), strict=True
    ):
        assert estimate.value == pytest.approx(plain(scores, target).statistic)
        assert estimate.low < estimate.value < estimate.high


def test_interval_of_independent_pairs_is_fishers():
    scores, target, _ = synthetic(80)
    fisher = stats.pearsonr(scores, target).confidence_interval()
    result = correlations(scores, target, n_resamples=600).pearson
    assert result[1:] == pytest.approx(fisher, abs=0.012)


def test_copies_within_a_clip_add_no_certainty():
    scores, target, _ = synthetic(6)
    copies = np.repeat(range(30), 10)
    once = correlations(scores, target, **FEW).pearson
    by_clip = correlations(scores[copies], target[copies], groups=copies, **FEW).pearson
    by_pair = correlations(scores[copies], target[copies], **FEW).pearson
    assert by_clip == pytest.approx(once)
    assert by_pair.high - by_pair.low < 0.5 * (once.high - once.low)


def test_the_seed_decides_the_interval_and_clip_names_do_not():
    scores, target, groups = synthetic()
    first = correlations(scores, target, groups=groups, **FEW)
    assert first == correlations(scores, target, groups=[f"c{99 - g}" for g in groups], **FEW)
    assert first != correlations(scores, target, groups=groups, random_state=1, **FEW)


def test_few_clips_give_no_interval_and_constant_scores_no_correlation():
    scores, target, groups = synthetic(4)
    result = correlations(scores, target, groups=groups).spearman
    assert result.value > 0.5 and np.isnan(result[1:]).all()
    assert np.isnan(correlations(np.full(20, 0.1), target, **FEW)).all()


def test_pairing_separates_metrics_whose_intervals_overlap():
    worse, target, groups = synthetic(noise=1.0)
    better = 0.9 * worse + 0.1 * target
    alone = [correlations(s, target, groups=groups, **FEW).pearson for s in (better, worse)]
    assert alone[0].low < alone[1].value
    gain = paired_comparison(better, worse, target, groups=groups, **FEW).pearson
    assert gain.value == pytest.approx(alone[0].value - alone[1].value)
    assert gain.low > 0 and gain.p_value < 0.05
    loss = paired_comparison(worse, better, target, groups=groups, **FEW).pearson
    assert loss == pytest.approx((-gain.value, -gain.high, -gain.low, gain.p_value))


def test_a_rescaled_metric_does_not_differ_from_itself():
    scores, target, groups = synthetic()
    result = paired_comparison(scores, 3 * scores + 1, target, groups=groups, **FEW)
    assert list(result) == [(0, 0, 0, 1)] * 3


def test_first_order_rmse_is_the_regressions_standard_error():
    scores, target, _ = synthetic()
    residuals = target - np.polyval(np.polyfit(scores, target, 1), scores)
    assert mapped_rmse(scores, target, order=1) == pytest.approx(np.sqrt(sum(residuals**2) / 98))
    assert map_to_ratings(-scores, target, order=1) == pytest.approx(np.full(100, target.mean()))
    assert np.isnan(mapped_rmse([1, 2, 3, 4], [1, 3, 2, 4]))


def test_third_order_mapping_equals_a_constrained_solver_where_the_free_cubic_falls():
    x = np.linspace(-1, 1, 60)
    target = x**3 - 0.5 * x + 0.2 * x**2
    slope = np.polynomial.polynomial.polyvander(np.linspace(-1, 1, 400), 2) * [1, 2, 3]
    powers = np.polynomial.polynomial.polyvander(x, 3)
    best = optimize.minimize(
        lambda c: np.sum((powers @ c - target) ** 2),
        [0, 1, 0, 0],
        constraints={"type": "ineq", "fun": lambda c: slope @ c[1:]},
        tol=1e-12,
    )
    assert best.fun > 0.1
    assert map_to_ratings(x, target) == pytest.approx(powers @ best.x, abs=1e-3)


@given(st.integers(0, 10_000), st.integers(1, 30), st.sampled_from([1e-12, 1, -1, 1e12]))
def test_third_order_mapping_never_falls_nor_fits_worse_than_a_line(seed, n_values, scale):
    rng = np.random.default_rng(seed)
    scores = scale * np.sort(rng.integers(n_values, size=25))
    target = np.sin(rng.uniform(0, 9) * np.linspace(0, 1, 25)) + rng.normal(size=25) / 5
    cubic, line = (map_to_ratings(scores, target, order=order) for order in (3, 1))
    assert np.all(np.diff(cubic[np.argsort(scores)]) >= -1e-9)
    assert np.sum((cubic - target) ** 2) <= np.sum((line - target) ** 2) + 1e-9


def test_the_ceiling_is_what_the_true_ratings_reach():
    rng = np.random.default_rng(0)
    truth = rng.uniform(20, 80, 5000)
    ratings = truth + rng.normal(0, 20, (3, 5000))
    mean, spread = ratings.mean(axis=0), ratings.std(axis=0, ddof=1)
    spread[:100] = np.nan
    ceiling = noise_ceiling(mean, spread, 3)
    assert ceiling.pearson == pytest.approx(np.corrcoef(truth, mean)[0, 1], abs=0.01)
    assert ceiling.rmse == pytest.approx(np.std(mean - truth), rel=0.03)
    assert noise_ceiling([1, 2, 3], [50, 50, 50], 2).pearson == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: correlations([1, 2, 3], [1, 2, 3, 4]), "cover 3 pairs, but 4"),
        (lambda: correlations([1, np.nan, 3], [1, 2, 3]), "nan for pair 1"),
        (lambda: correlations([1, 2, 3], [1, 2, np.inf]), "Pair 2.*infinite"),
        (lambda: correlations([1, 2, 3], [5, 5, 5]), "constant"),
        (lambda: correlations([1, 2], [1, 2]), "needs 3"),
        (lambda: correlations([[1, 2, 3]], [1, 2, 3]), "shape"),
        (lambda: correlations("abc", [1, 2, 3]), "must be numbers"),
        (lambda: correlations([1, 2, 3], [1, 2, 3], groups="ab"), "groups covers 2"),
        (lambda: correlations([1, 2, 3], [1, 2, 3], groups=[1, np.nan, 2]), "Pair 1 has no"),
        (lambda: correlations([1, 2, 3], [1, 2, 3], n_resamples=5), "n_resamples"),
        (lambda: mapped_rmse([1, 2, 3], [1, 2, 3], order=2), "order"),
        (lambda: noise_ceiling([1, 2, 3], [1, -1, 1], 3), "Pair 1"),
        (lambda: noise_ceiling([1, 2, 3], [0, 0, 0], 1), "two or more listeners"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_two_different_scores_map_to_the_means_of_their_ratings():
    assert map_to_ratings([1, 1, 5, 5], [10, 20, 40, 60]) == pytest.approx([15, 15, 50, 50])
