import pickle
import runpy
import sys
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV, cross_val_predict, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline

from skpercept import compare, make_metric
from skpercept.metrics import needs_ratings
from skpercept.model_selection import ClipKFold

QUICK = {"batch_size": 32, "max_updates": 10, "validate_every": 5, "random_state": 0}
STEPS = {
    "euclidean": ["EuclideanMetric"],
    "bm": ["BMTransformer", "EuclideanMetric"],
    "linear": ["LinearPerceptualMetric"],
    "parametric-bm": ["ParametricBMMetric"],
    "bm-linear": ["BMTransformer", "LinearPerceptualMetric"],
}


@pytest.fixture(params=[False, True], ids=["routing off", "routing on"])
def routing(request):
    with sklearn.config_context(enable_metadata_routing=request.param):
        yield request.param


@pytest.mark.parametrize("name", STEPS)
def test_each_measure_fits_clones_and_pickles(name, routing, rated_audio, tmp_path):
    model = make_metric(name, **QUICK) if needs_ratings(name) else make_metric(name)
    assert [type(step).__name__ for step in model] == ["CochlearBandTransformer", *STEPS[name]]
    paths, y = rated_audio["paths"][:12], rated_audio["target"][:12]
    expected = model.fit(paths, y).predict(paths)
    assert model.score(paths, y) > 0.8
    assert_allclose(clone(model).fit(rated_audio["arrays"][:12], y).predict(paths), expected)
    joblib.dump(model, tmp_path / "model.joblib")
    for copy in (pickle.loads(pickle.dumps(model)), joblib.load(tmp_path / "model.joblib")):
        assert_array_equal(copy.predict(pd.DataFrame(paths)), expected)
    assert str(paths[0][0].parent).encode() not in pickle.dumps(model)


@pytest.mark.parametrize("name", ["euclidean", "bm"])
def test_measures_that_need_no_ratings_predict_unfitted(name, rated_audio):
    reference = rated_audio["paths"][0][0]
    distances = make_metric(name).predict([(reference, reference), *rated_audio["paths"][:4]])
    assert distances[0] == 0
    assert np.all(np.diff(distances) > 0)


@pytest.mark.parametrize("form", ["paths", "arrays"])
def test_model_selection(form, routing, rated_audio):
    X, y, groups = rated_audio[form], rated_audio["target"], rated_audio["groups"]
    model, cv = make_metric("bm-linear", **QUICK), ClipKFold(2)
    passed = {"params": {"groups": groups}} if routing else {"groups": groups}
    scores = cross_val_score(model, X, y, cv=cv, **passed)
    predicted = cross_val_predict(model, X, y, cv=cv)
    assert scores.min() > 0.8
    assert_allclose(scores, [np.corrcoef(predicted[k], y[k])[0, 1] for _, k in cv.split(X)])
    grid = {"linearperceptualmetric__max_updates": [0, 10]}
    search = GridSearchCV(model, grid, cv=cv, error_score="raise").fit(X, y, groups=groups)
    assert search.cv_results_["mean_test_score"][1] == pytest.approx(scores.mean())
    assert search.predict(X[:2]).shape == (2,)


def test_with_routing_groups_reach_fit_unasked(rated_audio):
    with sklearn.config_context(enable_metadata_routing=True):
        results = cross_validate(
            make_metric("linear", **QUICK),
            rated_audio["arrays"],
            rated_audio["target"],
            cv=ClipKFold(3),
            params={"groups": rated_audio["groups"] // 2},
            return_estimator=True,
        )
    # Four references are left for training, but only two groups.
    assert [len(model[-1].n_updates_) for model in results["estimator"]] == [2, 2, 2]


def test_unknown_names_and_parameters():
    with pytest.raises(ValueError, match="Choose from: euclidean, bm"):
        make_metric("BM model")
    with pytest.raises(ValueError, match="patience"):
        make_metric("bm", patience=5)


def test_nan_in_audio_names_the_pair(rated_audio):
    X = list(rated_audio["arrays"])
    X[5] = (X[5][0], X[5][1] * np.nan)
    with pytest.raises(ValueError, match=r"(?i)pair 5.*NaN"):
        make_metric("linear").fit(X, rated_audio["target"])


@pytest.mark.parametrize(
    ("script", "last_line"),
    [
        ("pipeline.py", "rated"),
        ("cross_validation.py", "Pearson r on unseen clips"),
        ("save_and_load.py", "model file: same predictions: True"),
    ],
)
def test_examples_run(script, last_line, monkeypatch, capsys):
    examples = Path(__file__).parents[2] / "examples"
    monkeypatch.syspath_prepend(examples)
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(str(examples / script), run_name="__main__")
    assert last_line in capsys.readouterr().out.splitlines()[-1]


@pytest.mark.parametrize("frozen", [0, 1, 2])
def test_a_frozen_step_changes_neither_the_distance_nor_the_name(frozen, rated_audio):
    pair, model = rated_audio["paths"][1], make_metric("bm")
    steps = list(model)
    steps[frozen] = FrozenEstimator(steps[frozen])
    result = compare(*pair, metric=make_pipeline(*steps), max_delay_s=1)
    assert result.metric == "bm (max-delay=1)"
    assert result.distance == pytest.approx(model.predict([pair])[0], rel=1e-5)
    assert result.distance > 0
