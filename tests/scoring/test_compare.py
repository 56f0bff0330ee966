import pickle

import numpy as np
import pytest
import soundfile
from sklearn.exceptions import NotFittedError

from skpercept import EuclideanMetric, compare, distance, make_metric, save_metric
from skpercept.comparison import Scorer
from tests.sounds import melody, noisy

RATE = 44100
NAMES = ["auditory", "euclidean", "bm", "linear", "parametric-bm", "bm-linear"]


@pytest.fixture(scope="module", params=NAMES)
def model(request):
    """Each measure; those that need it are fitted briefly to synthetic ratings."""
    if request.param in NAMES[:3]:
        return make_metric(request.param)
    sounds = [melody(0.3, seed=seed) for seed in range(3)]
    pairs = [(sound, noisy(sound, snr_db)) for sound in sounds for snr_db in (10, 20, 30)]
    unfitted = make_metric(request.param, max_updates=20, random_state=0)
    return unfitted.fit(pairs, [80, 50, 20] * 3)


@pytest.mark.parametrize(("time_s", "frequency_hz"), [(0.7, 500), (1.9, 3000), (2.4, 9000)])
def test_a_burst_is_found_at_its_time_and_frequency(model, time_s, frequency_hz):
    sound = noisy(melody(3.0), 40)
    time = np.arange(len(sound)) / RATE
    burst = 0.1 * np.sin(2 * np.pi * frequency_hz * time) * np.exp(-(((time - time_s) / 0.02) ** 2))
    result = compare(
        sound, np.append(np.zeros(5000), sound + burst), sample_rate=RATE, metric=model
    )
    worst = result.worst_moments[0]
    assert worst.time_s == pytest.approx(time_s, abs=0.04)
    # At high levels the membrane responds most about half an octave above a tone.
    assert np.log2(worst.frequency_hz / frequency_hz) == pytest.approx(0, abs=0.5)
    shape = len(result.times_s), len(result.frequencies_hz)
    assert result.difference.shape == result.reference_db.shape == result.test_db.shape == shape
    frame = np.abs(result.times_s - time_s).argmin()
    band = np.abs(result.frequencies_hz - worst.frequency_hz).argmin()
    assert result.difference[frame, band] > 0
    assert (result.test_db - result.reference_db)[frame].max() > 6


def test_every_way_of_giving_a_metric_agrees(model, tmp_path):
    sound = melody(0.5)
    pair = (sound, RATE), (noisy(sound), RATE)
    expected = model[-1].pair_distance(model[:-1].transform([pair]))[0]
    save_metric(model, tmp_path / "model")
    for metric in (model, tmp_path / "model", str(tmp_path / "model")):
        assert distance(*pair, metric=metric) == pytest.approx(expected, rel=1e-12)
    result = pickle.loads(pickle.dumps(compare(*pair, metric=model)))
    assert result.distance == pytest.approx(expected, rel=1e-12)
    assert (result.similarity is None) == (result.metric != "auditory-v3")


def test_identical_audio_has_no_worst_moment(model):
    result = compare(melody(0.5), melody(0.5), sample_rate=RATE, metric=model)
    assert (result.distance, result.delay_ms, result.worst_moments) == (0, 0, [])


def test_options_leave_the_callers_pipeline_alone_and_show_in_the_name():
    model = make_metric("auditory")
    assert Scorer(model, align=False, match_level=False).name == (
        "auditory-v3 (no-align no-match-level)"
    )
    assert model[0].align is model[-1].match_level is True
    model.set_params(cochlearbandtransformer__hop_length=256)
    assert Scorer(model).name == "auditory-v3 (hop_length=256)"


def test_a_reference_file_that_changes_is_read_again(tmp_path):
    scorer, sound = Scorer(), melody(0.5)
    soundfile.write(tmp_path / "test.wav", sound, RATE)
    distances = []
    for reference in (sound, noisy(sound)[:-1]):
        soundfile.write(tmp_path / "reference.wav", reference, RATE)
        distances.append(scorer.score(tmp_path / "reference.wav", tmp_path / "test.wav").distance)
    assert distances[0] == 0 < distances[1]


@pytest.mark.parametrize(
    ("metric", "error", "cause"),
    [
        ("bm-linear", ValueError, "skpercept train"),
        ("pesq", ValueError, "nor a metric: euclidean"),
        ("gone.json", FileNotFoundError, r"gone\.json"),
        (make_metric("linear"), NotFittedError, "learns from ratings"),
        (EuclideanMetric(), ValueError, "CochlearBandTransformer"),
    ],
)
def test_a_metric_that_cannot_score_is_refused(metric, error, cause):
    with pytest.raises(error, match=cause):
        distance(melody(0.1), melody(0.1), sample_rate=RATE, metric=metric)
