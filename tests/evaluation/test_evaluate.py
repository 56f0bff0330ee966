import json
import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.model_selection import cross_val_predict

from skpercept import (
    AudioWarning,
    CochlearBandTransformer,
    LinearPerceptualMetric,
    distance,
    load_ratings,
    make_metric,
    save_metric,
)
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
        ("auditory", "as shipped", "auditory-v1"),
        ("euclidean", "untrained", None),
        ("bm", "untrained", None),
    ]
    for name, row in evaluation.results.items():
        expected = [distance(*pair, metric=name) for pair in data.pairs]
        assert row.scores == pytest.approx(expected, rel=1e-5)
        assert row.kendall.value == pytest.approx(stats.kendalltau(expected, data.target)[0])
    assert evaluation.n_clips == 6
    assert evaluation.ceiling.rmse == pytest.approx(5)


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
        assert evaluation.results[name].scores == pytest.approx(expected)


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
    monkeypatch.delattr(LinearPerceptualMetric, "_prepare")
    (row,) = evaluate(data, metrics=[tmp_path / "model"]).results.values()
    assert row.basis == "as fitted"
    assert row.scores == pytest.approx(model.predict(data.pairs))


def test_blocks_change_neither_scores_nor_pair_numbers(monkeypatch):
    sound = melody(0.6)
    pairs = [(sound, noisy(sound, snr_db)) for snr_db in (40, 30, 20)] + [(sound, sound[:9000])]
    ratings = {"pairs": pairs, "target": [1, 2, 3, 4]}
    with pytest.warns(AudioWarning):
        whole = evaluate(ratings, metrics="bm").results["bm"].scores
    monkeypatch.setattr("skpercept.evaluation._predictions._BLOCK_PAIRS", 2)
    with pytest.warns(AudioWarning, match="^Pair 3: "):
        assert np.array_equal(evaluate(ratings, metrics="bm").results["bm"].scores, whole)
    pairs[3] = sound, "absent.wav"
    with pytest.raises(OSError, match=r"^Pair 3: .*absent.wav"):
        evaluate(ratings, metrics="bm")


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
    with pytest.warns(UserWarning, match="runs against the listeners"):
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
        ({}, {"baseline": "peaq"}, "not among the rows"),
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
