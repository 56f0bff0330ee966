import runpy
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from skpercept import (
    BMTransformer,
    CochlearBandTransformer,
    EuclideanMetric,
    geometry,
    make_metric,
    save_metric,
)
from skpercept.hearing.membrane import Membrane
from skpercept.metrics import needs_ratings
from tests.sounds import melody, noisy

MEASURES = ("euclidean", "bm", "linear", "parametric-bm", "bm-linear")
SPACES = ("pressure", "waveform")
SOUND = noisy(melody(0.3), 40) / np.abs(noisy(melody(0.3), 40)).max()
FRAMES_PA = CochlearBandTransformer().transform([SOUND])[0].astype(float)


@pytest.fixture(scope="module")
def models():
    """The five measures, three of them trained on synthetic ratings."""
    clips = [melody(0.15, seed=seed) for seed in range(4)]
    pairs = [(clip, noisy(clip, snr_db)) for clip in clips for snr_db in (40, 25, 10)]
    return {
        name: make_metric(name, cv=2, max_updates=50, random_state=0).fit(pairs, [5, 30, 70] * 4)
        if needs_ratings(name)
        else make_metric(name)
        for name in MEASURES
    }


@pytest.fixture(params=MEASURES)
def model(request, models):
    return models[request.param]


def frame(space, index=3):
    if space == "pressure":
        return FRAMES_PA[index]
    return SOUND[512 * index : 512 * index + 1024].astype(float)


def polygon_length(points):
    return np.linalg.norm(np.diff(points, axis=0), axis=1).sum()


def test_training_moved_the_models_away_from_the_identity(models):
    for name in ("linear", "bm-linear"):
        matrix = models[name][-1].components_
        assert not np.allclose(matrix, matrix.T, atol=1e-5)
    assert np.ptp(models["parametric-bm"][-1].scales_) > 1e-3


@pytest.mark.parametrize("space", SPACES)
def test_embed_is_the_pipelines_own_map(model, space):
    expected = model.transform([SOUND])[0][3].astype(float)
    found = geometry.embed(model, frame(space), space=space)
    assert found == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("space", SPACES)
def test_the_jacobian_matches_finite_differences(model, space):
    point = frame(space)
    steps = np.diag(1e-5 * point if space == "pressure" else np.full(1024, 1e-7))
    ahead, behind = (geometry.embed(model, point + s, space=space) for s in (steps, -steps))
    expected = (ahead - behind).T / (2 * np.diag(steps))
    found = geometry.jacobian(model, point, space=space)
    assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()


def test_the_waveform_follows_the_front_ends_settings():
    front = CochlearBandTransformer(
        sample_rate=16000, frame_length=256, n_bands=20, full_scale_db_spl=70, match_level=False
    )
    model, samples = make_pipeline(front, EuclideanMetric()), 0.3 * SOUND[:256].astype(float)
    expected = front.transform([samples])[0][0].astype(float)
    assert geometry.embed(model, samples, space="waveform") == pytest.approx(expected, rel=1e-3)
    derivative = geometry.jacobian(model, samples, space="waveform")
    # Pressure is proportional to the samples, and the bands above 8 kHz stay silent.
    assert derivative @ samples == pytest.approx(expected, rel=1e-3)
    assert not derivative[-1].any()


@pytest.mark.parametrize("space", SPACES)
def test_the_tensor_the_path_and_the_chord_agree_for_nearby_frames(model, space):
    start = frame(space)
    change = 1e-6 * start * np.random.default_rng(0).normal(size=len(start))
    chord = geometry.chord_length(model, start, start + change, space=space)
    tensor = geometry.metric_tensor(model, start, space=space)
    path = geometry.path_length(model, [start, start + change], space=space)
    assert np.sqrt(change @ tensor @ change) == pytest.approx(chord, rel=1e-3)
    assert path == pytest.approx(chord, rel=1e-6)


@pytest.mark.parametrize("name", ["euclidean", "linear"])
def test_a_linear_metrics_path_length_is_its_distance(models, name):
    path = FRAMES_PA[[2, 15]]
    distance = models[name][-1].pair_distance([path[:, None]])[0]
    assert geometry.path_length(models[name], path) == pytest.approx(distance)
    assert geometry.chord_length(models[name], *path) == pytest.approx(distance)


@pytest.mark.parametrize("space", SPACES)
def test_the_integral_is_the_sum_of_many_short_chords(model, space):
    start = frame(space)
    end = start * np.exp(
        np.random.default_rng(0).normal(0, 0.02 if start.min() < 0 else 1, len(start))
    )
    mapped = geometry.embed(model, np.linspace(start, end, 1000), space=space)
    found = geometry.path_length(model, [start, end], space=space)
    assert found == pytest.approx(polygon_length(mapped), rel=1e-3)


@pytest.mark.parametrize("space", SPACES)
def test_a_path_may_turn_stand_still_and_end_in_silence(space):
    start = frame(space)
    fading = geometry.embed("bm", np.geomspace(1, 1e-9, 2000)[:, None] * start, space=space)
    found = geometry.path_length("bm", [start, start, 0 * start, start], space=space, rtol=0.01)
    assert found == pytest.approx(2 * polygon_length(fading), rel=0.01)


@given(
    st.sampled_from(MEASURES),
    st.sampled_from(SPACES),
    st.lists(st.integers(0, 20), min_size=2, max_size=3, unique=True),
)
def test_no_path_is_shorter_than_the_chord(models, name, space, indices):
    path = [frame(space, index) for index in indices]
    chord = geometry.chord_length(models[name], path[0], path[-1], space=space)
    assert geometry.path_length(models[name], path, space=space, rtol=0.1) >= chord * (1 - 1e-9)


def test_the_directions_are_the_tensors_extreme_eigenvectors(model):
    point = frame("pressure")
    tensor = geometry.metric_tensor(model, point)
    most, least, most_gain, least_gain = geometry.audible_directions(model, point)
    values = np.linalg.eigvalsh(tensor)
    near = {"abs": 1e-10 * values[-1]}
    assert (least_gain**2, most_gain**2) == pytest.approx(values[[0, -1]], **near)
    for direction, gain in (most, most_gain), (least, least_gain):
        assert np.linalg.norm(direction) == pytest.approx(1)
        assert tensor @ direction == pytest.approx(gain**2 * direction, **near)


def test_a_waveform_has_a_direction_that_is_not_heard():
    point = frame("waveform")
    most, least, most_gain, least_gain = geometry.audible_directions("bm", point, space="waveform")
    loud, quiet = (
        geometry.chord_length("bm", point, point + 1e-8 * direction, space="waveform")
        for direction in (most, least)
    )
    assert loud == pytest.approx(1e-8 * most_gain, rel=1e-3)
    assert least_gain == 0 and quiet < 1e-4 * loud


def test_a_jump_in_the_map_adds_its_size_to_the_path():
    """At 60 dB SPL, which is 0.02 Pa, the gain of the only band jumps from 1 to 3."""
    gains = np.array([[1.0], [1], [3], [3]])
    membrane = Membrane(
        np.array([0.0, 60, 60, 100]), np.array([0]), np.log10(gains + 1), baseline=1
    )
    step = BMTransformer()
    step.membrane = lambda: membrane
    assert geometry.path_length(step, [[0.01], [0.037]]) == pytest.approx(3 * 0.037 - 0.01)


def test_a_model_file_and_a_single_step_give_the_pipelines_geometry(models, tmp_path):
    save_metric(models["parametric-bm"], tmp_path / "model")
    expected = geometry.jacobian(models["parametric-bm"], FRAMES_PA[0])
    for metric in tmp_path / "model", models["parametric-bm"][-1]:
        assert np.array_equal(geometry.jacobian(metric, FRAMES_PA[0]), expected)


@pytest.mark.parametrize(
    ("metric", "point", "space", "message"),
    [
        ("bm", np.ones(1024), "pressure", r"expects \(96\)"),
        ("bm", np.ones((2, 96)), "pressure", "has shape"),
        ("bm", -np.ones(96), "pressure", "negative pressure"),
        ("bm", np.full(96, np.nan), "pressure", "NaN"),
        ("bm", np.ones(96), "bands", "space must be"),
        ("bm", np.zeros(1024), "waveform", "digital silence"),
        ("bm", np.ones(1024, np.int16), "waveform", "integers"),
        ("auditory", np.ones(96), "pressure", "AuditoryMetric has no Jacobian"),
        ("bn", np.ones(96), "pressure", "neither a model file nor a metric"),
        (EuclideanMetric(), np.ones(1024), "waveform", "starts with CochlearBandTransformer"),
        (StandardScaler(), np.ones(96), "pressure", "StandardScaler has no Jacobian"),
    ],
)
def test_bad_input_is_named(metric, point, space, message):
    with pytest.raises(ValueError, match=message):
        geometry.jacobian(metric, point, space=space)


@pytest.mark.parametrize("name", ["linear", "parametric-bm"])
def test_an_unfitted_metric_is_refused(name):
    with pytest.raises(NotFittedError):
        geometry.jacobian(name, FRAMES_PA[0])


def test_a_path_needs_two_points():
    with pytest.raises(ValueError, match="2 points"):
        geometry.path_length("bm", FRAMES_PA[:1])


@pytest.mark.slow
def test_the_example_on_equation_1_runs(monkeypatch, capsys):
    script = Path(__file__).parents[2] / "examples" / "equation_1.py"
    monkeypatch.setattr("sys.argv", [str(script), "--frames", "2"])
    runpy.run_path(str(script), run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line[:3] == "mp3"]
    assert [row[1] for row in rows] == ["128", "64", "32"]
    assert all(-0.1 <= float(row[2].rstrip("%")) < 100 for row in rows)
