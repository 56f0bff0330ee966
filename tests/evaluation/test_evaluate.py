import json
import pickle
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline

from skpercept import (
    AudioWarning,
    BMTransformer,
    CochlearBandTransformer,
    EuclideanMetric,
    LinearPerceptualMetric,
    distance,
    load_ratings,
    make_metric,
    save_metric,
)
from skpercept._utils import Message, message_of
from skpercept.comparison import Scorer
from skpercept.evaluation import evaluate, paired_comparison
from skpercept.model_selection import ClipKFold
from tests.sounds import melody, noisy

pytestmark = pytest.mark.usefixtures("quick_bootstrap")
SHORT = {"cv": 2, "max_updates": 50}


@pytest.fixture(scope="module")
def data(rated):
    return load_ratings(rated / "ratings.csv")


def test_ready_metrics_are_scored_as_they_are(rated, data):
    evaluation = evaluate(rated / "ratings.csv")
    assert [(name, row.basis, row.pinned_name) for name, row in evaluation.results.items()] == [
        ("auditory", "as shipped", Scorer().name),
        ("euclidean", "untrained", None),
        ("bm", "untrained", None),
    ]
    for name, row in evaluation.results.items():
        expected = [distance(*pair, metric=name) for pair in data.pairs]
        assert row.scores == pytest.approx(expected, rel=1e-5)
        assert row.kendall.value == pytest.approx(stats.kendalltau(expected, data.target)[0])
    assert evaluation.n_clips == 6
    assert evaluation.ceiling.rmse == pytest.approx(5)


@pytest.mark.slow
def test_trained_metrics_equal_scikit_learns_cross_validation(data):
    models = {name: make_metric(name, **SHORT) for name in ("bm-linear", "parametric-bm")}
    evaluation = evaluate(data, metrics=models, refit=True, n_folds=3, random_state=7)
    assert not hasattr(models["bm-linear"][-1], "components_")
    for name, model in (models | {"auditory-refit": make_metric("auditory")}).items():
        model[-1].set_params(random_state=7)
        expected = cross_val_predict(
            model, data.pairs, data.target, cv=ClipKFold(3, random_state=7)
        )
        assert evaluation.results[name].basis == "cross-validated"
        assert evaluation.results[name].predictions == pytest.approx(expected)


@pytest.mark.parametrize("one_pair_a_clip", [False, True])
def test_a_refit_that_changes_nothing_scores_as_shipped(data, one_pair_a_clip):
    kept = [0, 4, 8, 9, 13, 17] if one_pair_a_clip else range(18)
    ratings = {"pairs": [data.pairs[i] for i in kept], "target": data.target[kept]}
    rigid = make_metric("auditory", shrinkage=1e9)
    shipped, refit = evaluate(ratings, metrics="auditory", refit=rigid).results.values()
    assert refit.scores == pytest.approx(shipped.scores, rel=1e-4)
    assert refit.spearman == pytest.approx(shipped.spearman)
    assert refit.rmse_cubic == pytest.approx(shipped.rmse_cubic, rel=1e-3)


@pytest.mark.slow
def test_the_verdict_on_a_refit_compares_it_with_the_metric_before(data, tmp_path):
    evaluation = evaluate(data, metrics="euclidean", refit=True, n_folds=3)
    before = stats.spearmanr([distance(*pair) for pair in data.pairs], data.target)[0]
    assert f"went from {before:.3f} to" in evaluation.refit_verdict
    evaluation.write_report(tmp_path / "report.html", audio=False)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    marks = "it was not fitted to", "<table", "<h2>auditory-refit (", "<h2>euclidean ("
    assert sorted(marks, key=page.index) == list(marks)


@pytest.mark.parametrize(
    ("n_pairs", "before", "after", "opening"),
    [
        (40, "noisy", "exact", "The refit helped"),
        (40, "exact", "noisy", "The refit made the metric worse"),
        (40, "noisy", "noisy", "The refit did not help"),
        (40, "one swap", "exact", "It is not certain"),
        (4, "one swap", "exact", "There are too few clips"),
    ],
)
def test_a_refit_is_said_to_help_only_beyond_chance(n_pairs, before, after, opening):
    exact = np.arange(n_pairs, dtype=float)
    noise = np.random.default_rng(0).normal(0, 15, n_pairs)
    scores = {"exact": exact, "noisy": exact + noise, "one swap": np.r_[1, 0, exact[2:]]}
    evaluation = evaluate({"target": exact}, metrics=[], scores={"auditory-refit": scores[after]})
    assert evaluation.refit_verdict is None
    assert str(replace(evaluation, _scores_before_refit=scores[before])).startswith(opening)


def test_folds_calibrations_do_not_reach_the_scores(data):
    idle = make_metric("linear", cv=2, max_updates=0)
    mean = make_pipeline(CochlearBandTransformer(), DummyRegressor())
    with pytest.warns(UserWarning, match="'mean' gives every pair the same score"):
        evaluation = evaluate(data, metrics={"a": "euclidean", "b": idle, "mean": mean})
    plain, trained, constant = evaluation.results.values()
    assert trained.scores == pytest.approx(plain.scores / plain.scores.mean(), rel=1e-4)
    # Pooled as they are, the means of the other clips' ratings would run against the listeners.
    assert stats.pearsonr(constant.predictions, data.target)[0] < 0


def test_a_frozen_metric_is_as_fitted_at_any_depth(data):
    model = make_metric("bm-linear", **SHORT).fit(data.pairs, data.target)
    front, membrane, metric = (step for _, step in model.steps)
    models = [
        FrozenEstimator(model),
        FrozenEstimator(FrozenEstimator(model)),
        make_pipeline(front, membrane, FrozenEstimator(metric)),
        make_pipeline(FrozenEstimator(front), make_pipeline(FrozenEstimator(model[1:]))),
        make_pipeline(front, membrane, FrozenEstimator(metric), EuclideanMetric()),
    ]
    rows = list(evaluate(data, metrics=dict(enumerate(models))).results.values())
    assert {row.basis for row in rows} == {"as fitted"}
    for row in rows[:-1]:
        assert row.scores == pytest.approx(model.predict(data.pairs))
    shipped = evaluate(data, metrics={"a": FrozenEstimator(make_metric("auditory"))})
    assert shipped.results["a"].basis == "as shipped"


def test_a_row_with_changed_settings_is_not_printed_as_the_shipped_metric(data):
    ratings = {"pairs": data.pairs[:3], "target": data.target[:3]}
    loud = make_metric("auditory-v1").set_params(cochlearbandtransformer__full_scale_db_spl=110)
    custom = make_pipeline(loud[0], FrozenEstimator(BMTransformer()), loud[1])
    metrics = {"usual": "auditory-v1", "loud": loud, "custom": custom}
    evaluation = evaluate(ratings, metrics=metrics, max_delay_s=2)
    text = str(evaluation)
    assert "as shipped, auditory-v1 (max-delay=2)\n" in text
    assert "as shipped, auditory-v1 (max-delay=2 full_scale_db_spl=110)\n" in text
    assert "as shipped, custom (" in text
    assert {row.pinned_name for row in evaluation.results.values()} == {"auditory-v1"}


def test_frozen_steps_before_one_that_trains_stay_frozen(data):
    model = make_metric("linear", **SHORT).fit(data.pairs, data.target)
    stacked = make_pipeline(FrozenEstimator(model), make_metric("linear", cv=2, max_updates=0)[-1])
    (row,) = evaluate(data, metrics={"a": stacked}, n_folds=3).results.values()
    expected = model[-1].pair_distance(model[0].transform(data.pairs))
    assert row.basis == "cross-validated"
    assert row.scores == pytest.approx(expected / expected.mean(), rel=1e-3)


def test_a_dataframes_columns_go_by_name(data, tmp_path):
    frame = pd.DataFrame(data.pairs, columns=["reference", "test"], index=range(18, 0, -1))
    frame.assign(tool=data.target).to_csv(tmp_path / "tool.csv", index=False)
    options = {"metrics": "bm", "scores": tmp_path / "tool.csv"}
    expected = evaluate(data, **options)
    turned = frame[["test", "reference"]]
    whole = turned.assign(condition=data.conditions, target=data.target)
    for ratings in {**data, "pairs": turned}, whole:
        found = evaluate(ratings, **options)
        assert (found.n_clips, found.pairs) == (6, expected.pairs)
        assert found.conditions == expected.conditions
        assert np.array_equal(found.results["bm"].scores, expected.results["bm"].scores)
    with pytest.raises(ValueError, match="needs a column 'target'"):
        evaluate(turned.assign(score=data.target))


def test_the_largest_delay_reaches_every_metric():
    sound = melody(1.0)
    pairs = [(sound, np.r_[np.zeros(13230), noisy(sound, snr_db)]) for snr_db in (40, 30, 20)]
    ratings, model = {"pairs": pairs, "target": [1, 2, 3]}, make_metric("bm")
    with warnings.catch_warnings(action="ignore", category=AudioWarning):
        near, far = (evaluate(ratings, metrics={"a": model}, max_delay_s=s) for s in (0.1, 1))
    assert near.results["a"].scores[0] > 5 * far.results["a"].scores[0]
    assert model[0].max_delay_s is None


def test_systems_means_are_correlated(data):
    names = np.array([*"abcde" * 3, None, "", np.nan], dtype=object)
    tool = data.target + np.random.default_rng(0).normal(0, 25, 18)
    tool[2] = np.nan
    with pytest.warns(UserWarning, match="17 of 18"):
        evaluation = evaluate({**data, "conditions": names}, metrics=[], scores={"tool": tool})
    table = pd.DataFrame({"system": names, "tool": tool, "rated": data.target})[:15].dropna()
    means = table.groupby("system").mean()
    expected = [means.corr(method).iloc[0, 1] for method in ("pearson", "spearman", "kendall")]
    assert evaluation.by_system("tool") == pytest.approx((5, *expected), abs=1e-5)
    assert "means of 5 systems" in str(evaluation)


def test_a_released_pickle_still_prints_and_reports(tmp_path):
    evaluation = pickle.loads(
        (Path(__file__).parents[1] / "fixtures/evaluation.pickle").read_bytes()
    )
    assert evaluation.to_dict()["metrics"][0]["kendall"] == pytest.approx(13 / 15)
    assert "means of 3 systems" in str(evaluation)
    evaluation.write_report(tmp_path / "report.html")


def test_a_clips_own_ratings_never_reach_its_scores(data):
    options = {"metrics": {"linear": make_metric("linear", **SHORT)}, "n_folds": 3}
    changed = dict(data, target=np.r_[data.target[:3] + 20, data.target[3:]])
    first, second = (evaluate(each, **options).results["linear"].scores for each in (data, changed))
    assert np.array_equal(first[:3], second[:3]) and not np.allclose(first, second)


def test_audio_is_analysed_once_for_each_front_end(data, monkeypatch):
    calls, transform = [], CochlearBandTransformer.transform

    def counting(self, X):
        calls.append((self.n_bands, len(X)))
        return transform(self, X)

    monkeypatch.setattr(CochlearBandTransformer, "transform", counting)
    coarse = make_metric("euclidean").set_params(cochlearbandtransformer__n_bands=24)
    metrics = {"a": "bm", "b": coarse, "c": make_metric("bm-linear", **SHORT), "d": "euclidean"}
    evaluate(data, metrics=metrics)
    assert calls == [(96, 18), (24, 18)]


def test_a_model_file_is_not_trained_again(data, tmp_path, monkeypatch):
    model = make_metric("linear", **SHORT).fit(data.pairs, data.target)
    save_metric(model, tmp_path / "model")
    monkeypatch.setattr(LinearPerceptualMetric, "fit", lambda *_, **__: pytest.fail("trained"))
    (row,) = evaluate(data, metrics=[tmp_path / "model"]).results.values()
    assert row.basis == "as fitted"
    assert row.scores == pytest.approx(model.predict(data.pairs))


@pytest.mark.slow
def test_a_long_table_keeps_its_scores_and_pair_numbers():
    """Long tables are analysed in parts, to limit the memory."""
    n_before = 300
    short, sound = melody(0.05), melody(0.6)
    pairs = [(short, noisy(short, 20))] * n_before + [(sound, sound[:9000])]
    ratings = {"pairs": pairs, "target": range(len(pairs)), "groups": [0] * len(pairs)}
    model = make_metric("euclidean")
    with pytest.warns(AudioWarning, match=f"^Pair {n_before}: "):
        scores = evaluate(ratings, metrics="euclidean").results["euclidean"].scores
    with pytest.warns(AudioWarning):
        assert scores[-2:] == pytest.approx(model.predict(pairs[-2:]))
    pairs[-1] = sound, "absent.wav"
    with pytest.raises(OSError, match=rf"^Pair {n_before}: .*absent.wav"):
        evaluate(ratings, metrics="euclidean")


class Complaining(DummyRegressor):
    """Warns about the longest of the pairs that it is fitted to, with advice."""

    def fit(self, X, y):
        longest = int(np.argmax([pair.shape[1] for pair in X]))
        if X[longest].shape[1] > 20:
            message = Message("It is long.", {"--no-align": "Try --no-align."})
            warnings.warn(message.about("Pair", longest), AudioWarning, stacklevel=2)
        return super().fit(X, y)


@pytest.mark.filterwarnings("ignore:.*the same score")
def test_a_folds_warning_is_given_once_with_its_pair_and_its_advice(data):
    pairs = [*data.pairs[:17], (melody(0.5), noisy(melody(0.5), 20))]
    metrics = {"a": make_pipeline(CochlearBandTransformer(), Complaining())}
    with pytest.warns(AudioWarning) as caught:
        evaluate({**data, "pairs": pairs}, metrics=metrics, n_folds=3)
    (message,) = [message_of(each.message) for each in caught if each.category is AudioWarning]
    assert message == "Pair 17: It is long. Try --no-align."
    assert message.for_command(["--json"]) == "Pair 17: It is long."


def test_a_missing_score_leaves_its_pair_out_of_that_row_only(data):
    rng = np.random.default_rng(0)
    full, gappy = data.target + rng.normal(0, 15, (2, 18))
    gappy[4] = np.nan
    with pytest.warns(UserWarning, match=r"17 of 18 pairs.*c1.25.wav"):
        evaluation = evaluate(data, metrics=[], scores={"full": full, "gappy": gappy})
    assert [row.n_pairs for row in evaluation.results.values()] == [18, 17]
    assert "supplied, 17 pairs" in str(evaluation)
    kept = ~np.isnan(gappy)
    assert evaluation.compare("gappy") == paired_comparison(
        gappy[kept], full[kept], data.target[kept], groups=evaluation.clips[kept], n_resamples=100
    )


def test_the_worst_pair_is_the_planted_one(data):
    scores, best = data.target.copy(), int(data.target.argmin())
    scores[best] = np.median(scores)
    evaluation = evaluate(data, metrics=[], scores={"tool": scores})
    (miss,) = evaluation.worst_pairs("tool", n_pairs=1)
    assert miss.pair == best and miss.predicted > miss.target + 20
    assert pickle.loads(pickle.dumps(evaluation)).to_dict() == evaluation.to_dict()


def test_a_quality_score_is_turned_round_only_when_asked(data):
    options = {"metrics": [], "scores": {"mos": 100 - data.target}}
    with pytest.warns(UserWarning, match="correlates negatively"):
        assert evaluate(data, **options).results["mos"].pearson.value == pytest.approx(-1)
    turned = evaluate(data, higher_is_better=["mos"], **options)
    assert turned.results["mos"].pearson.value == pytest.approx(1)


def test_undefined_figures_are_null_in_json():
    with pytest.warns(UserWarning, match="same score"):
        evaluation = evaluate({"target": [1, 2, 3]}, metrics=[], scores={"flat": [1, 1, 1]})
    (row,) = json.loads(json.dumps(evaluation.to_dict(), allow_nan=False))["metrics"]
    assert row["pearson"] is None and row["pearson_interval"] == [None, None]


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"metrics": ["bn"]}, "'bn' is neither a model file nor a metric"),
        ({}, {"metrics": []}, "nothing to evaluate"),
        ({}, {"metrics": [make_metric("bm")]}, "need names"),
        ({}, {"metrics": {"a": LinearPerceptualMetric()}}, "must be a Pipeline"),
        ({}, {"metrics": {"a": FrozenEstimator(make_metric("linear"))}}, "never fitted"),
        ({}, {"max_delay_s": -1}, "max_delay_s must be"),
        ({"scale": (5, 5)}, {}, "worst and the best"),
        ({}, {"baseline": "peaq"}, "not among the evaluated"),
        ({}, {"n_folds": 1}, "2 or more"),
        ({}, {"columns": ["peaq"]}, "No extra column"),
        ({}, {"higher_is_better": ["peaq"]}, "No scores named 'peaq'"),
        ({}, {"scores": {"a": [1, 2]}}, "cover 2 pairs, but 18"),
        ({}, {"scores": {"a": [1] + [np.nan] * 17}}, "1 of 18 pairs"),
        ({"groups": [0] * 18}, {"metrics": ["linear"]}, "a single clip"),
        ({"groups": [0] * 9 + [1] * 9}, {"refit": True}, "2 clips"),
        ({"target": np.ones(18)}, {}, "constant"),
        ({"target": [1, 2, 3]}, {}, "18 pairs, but 3 ratings"),
        ({"pairs": None}, {}, "no 'pairs'"),
    ],
)
def test_bad_input_is_refused_before_any_work(data, changes, options, message):
    with pytest.raises(ValueError, match=message):
        evaluate({**data, **changes}, progress=pytest.fail, **options)
