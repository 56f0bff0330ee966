import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal, assert_equal
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skpercept import (
    BMTransformer,
    EuclideanMetric,
    LinearPerceptualMetric,
    ParametricBMMetric,
    load_metric,
    make_metric,
    save_metric,
)
from skpercept.metrics._storage import model_file
from skpercept.model_selection import ClipKFold
from tests.paper.frames import rated_frames

QUICK = {"cv": 2, "batch_size": 32, "max_updates": 10, "validate_every": 5, "random_state": 0}
X, Y, CLIPS = rated_frames(n_bands=4)
CURVES = ([10, 60], [-1, 0], [[9, 30], [2, 3]])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.json"


@pytest.fixture(scope="module")
def content(tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.json"
    steps = BMTransformer(gain_curves=CURVES), ParametricBMMetric(gain_curves=CURVES, **QUICK)
    save_metric(make_pipeline(*steps).fit(X, Y), path)
    return path.read_bytes()


def write_signed(path, document):
    document["sha256"] = model_file._checksum(document["model"])
    path.write_text(json.dumps(document))


@pytest.mark.parametrize("name", ["euclidean", "bm", "linear", "parametric-bm", "bm-linear"])
def test_a_loaded_pipeline_is_the_saved_one(name, path, rated_audio):
    model = make_metric(name) if name in ("euclidean", "bm") else make_metric(name, **QUICK)
    model.set_params(cochlearbandtransformer__n_bands=12, cochlearbandtransformer__align=False)
    pairs = rated_audio["arrays"][:8]
    save_metric(model.fit(pairs, rated_audio["target"][:8]), path)
    loaded = load_metric(path)
    assert_array_equal(loaded.predict(pairs), model.predict(pairs))
    for step, saved in zip(loaded, model, strict=True):
        assert_equal(vars(step), vars(saved))


def test_a_metric_alone_with_an_undefined_fold_and_settings_that_are_objects(path):
    metric = LinearPerceptualMetric(
        cv=ClipKFold(12), max_updates=np.int64(1), random_state=np.random.RandomState(0)
    )
    save_metric(metric.fit(X, np.where(CLIPS == 0, 1, Y)), path)
    loaded = load_metric(path)
    assert np.isnan(loaded.validation_scores_[0])
    assert (loaded.cv, loaded.random_state) == (12, None)
    assert_array_equal(loaded.predict(X), metric.predict(X))


def test_gain_curves_outlive_their_file(path, tmp_path):
    curves = tmp_path / "curves.csv"
    curves.write_text("level,0,1\n20,5,3\n")
    model = make_pipeline(BMTransformer(gain_curves=curves), EuclideanMetric())
    expected = model.predict(X)
    save_metric(model, path)
    curves.unlink()
    assert_array_equal(load_metric(path).predict(X), expected)


def test_a_refused_save_leaves_the_earlier_file(path):
    path.write_text("earlier")
    with pytest.raises(NotFittedError):
        save_metric(make_metric("linear"), path)
    with pytest.raises(ValueError, match="FunctionTransformer"):
        save_metric(make_pipeline(FunctionTransformer(np.log), EuclideanMetric()), path)
    with pytest.raises(ValueError, match="not a metric"):
        save_metric(BMTransformer(), path)
    assert path.read_text() == "earlier"
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("protocol", [0, 2, 5])
def test_a_pickle_is_refused_and_not_run(path, tmp_path, protocol):
    class Trace:
        def __reduce__(self):
            return open, (str(tmp_path / "ran"), "w")

    path.write_bytes(pickle.dumps(Trace(), protocol))
    with pytest.raises(ValueError, match=r"model\.json.*pickle"):
        load_metric(path)
    assert not (tmp_path / "ran").exists()


def test_files_that_cannot_be_read(path, content):
    with pytest.raises(FileNotFoundError, match=r"model\.json"):
        load_metric(path)
    for bad, cause in [
        (b"", "not a skpercept model"),
        (b"[" * 100_000, "not a skpercept model"),
        (content[:-50], "damaged"),
        (content.replace(b'"patience":1000', b'"patience":1001'), "checksum"),
        (content.replace(b'"version":3', b'"version":4'), "newer"),
    ]:
        path.write_bytes(bad)
        with pytest.raises(ValueError, match=rf"model\.json.*{cause}"):
            load_metric(path)
    with path.open("wb") as file:
        file.truncate(model_file.MAX_MODEL_BYTES + 1)
    with pytest.raises(ValueError, match="64 MiB"):
        load_metric(path)


def test_settings_of_the_analysis_are_checked_on_loading(path):
    save_metric(make_metric("bm"), path)
    document = json.loads(path.read_text())
    document["model"]["steps"][0]["params"]["hop_length"] = 0
    write_signed(path, document)
    with pytest.raises(ValueError, match=r"damaged.*hop_length"):
        load_metric(path)


def test_reindenting_is_harmless(path, content):
    path.write_text(json.dumps(json.loads(content), indent=2), newline="\r\n")
    assert load_metric(path)[-1].exponents_.shape == (21, 2)


@pytest.mark.parametrize(
    ("section", "key", "value", "cause"),
    [
        ("fitted", "scales_", np.ones(5), "shape"),
        ("fitted", "scales_", np.full(4, np.nan), "not finite"),
        ("fitted", "base_", -1.0, "positive"),
        ("fitted", "offsets_", np.array([500, 501]), "offsets"),
        ("fitted", "levels_db_", -np.arange(21.0), "order"),
        ("fitted", "calibration_", np.array([0.0, -1, 1]), "increasing"),
        ("fitted", "n_features_in_", 5, "number of bands"),
        ("fitted", "__class__", 1, "not a fitted attribute"),
        ("params", "gain_curves", "other.csv", "another file"),
        ("params", "n_jobs", 10**9, "n_jobs"),
        ("params", "colour", 1, "structure"),
    ],
)
def test_unsound_values_are_refused_despite_a_right_checksum(
    path, content, section, key, value, cause
):
    document = json.loads(content)
    document["model"]["steps"][-1][section][key] = model_file._encode(value)
    write_signed(path, document)
    with pytest.raises(ValueError, match=f"damaged.*{cause}"):
        load_metric(path)


@settings(max_examples=100)
@given(data=st.data())
def test_any_bytes_give_the_saved_metric_or_our_error(path, content, data):
    start = data.draw(st.integers(0, len(content)))
    stop = data.draw(st.sampled_from([start, start + 1, len(content)]))
    patch = data.draw(st.binary(max_size=30) | st.sampled_from([b"", b"7", b"-", b" ", b"e9"]))
    path.write_bytes(content[:start] + patch + content[stop:])
    try:
        loaded = load_metric(path)
    except ValueError as error:
        assert str(error).startswith(str(path))
    else:
        save_metric(loaded, path)
        assert path.read_bytes() == content


@settings(max_examples=150)
@given(data=st.data())
def test_any_signed_structure_gives_a_metric_or_our_error(path, content, data):
    document = node = json.loads(content)
    key = "model"
    for _ in range(data.draw(st.integers(0, 7))):
        if isinstance(node[key], dict | list) and node[key]:
            node = node[key]
            key = data.draw(
                st.sampled_from(list(node if isinstance(node, dict) else range(len(node))))
            )
    leaves = st.none() | st.booleans() | st.integers() | st.floats(-1e300, 1e300) | st.text()
    node[key] = data.draw(leaves | st.lists(leaves) | st.dictionaries(st.text(), leaves))
    write_signed(path, document)
    try:
        assert np.isfinite(load_metric(path).predict(X[:1])).all()
    except ValueError as error:
        assert str(error).startswith((str(path), "Pair 0"))


@pytest.mark.parametrize("estimator", [BMTransformer(), ParametricBMMetric(), ClipKFold()])
def test_a_pickle_from_a_newer_release_is_refused(estimator, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr("skpercept._utils._compatibility.PICKLE_VERSION", 99)
        newer = pickle.dumps(estimator)
    with pytest.raises(ValueError, match="newer"):
        pickle.loads(newer)


@pytest.mark.parametrize("weights", [np.ones(2), -1.0, "many"])
def test_unsound_auditory_weights_are_refused(path, weights):
    model = make_metric("auditory")
    model[-1].weights_ = weights
    with pytest.raises(ValueError, match="weights"):
        save_metric(model, path)
