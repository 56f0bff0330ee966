import pickle
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import soundfile
from matplotlib import pyplot
from sklearn.exceptions import NotFittedError

from skpercept import CochlearBandTransformer, compare, make_metric, plotting, rank
from skpercept.comparison import Moment
from skpercept.evaluation import evaluate
from skpercept.hearing import ear_gain_db
from skpercept.hearing.bands import band_centres_hz
from tests.sounds import melody, noisy

matplotlib.use("agg")
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

SOUND = melody(1.0)
CLIPS = [melody(0.1, seed=seed) for seed in range(4)]
PAIRS = [(clip, noisy(clip, snr_db)) for clip in CLIPS for snr_db in (10, 40, 25)]
TARGET = np.array([70, 5, 30] * 4) + np.arange(12)  # Synthetic.
CONDITIONS = ["bad", "good", "fair"] * 4


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def trained():
    return {
        name: make_metric(name, cv=2, max_updates=100, random_state=0).fit(PAIRS, TARGET)
        for name in ("linear", "bm-linear", "parametric-bm")
    }


@pytest.fixture(scope="module")
def burst():
    """A comparison whose test has a 5 kHz burst from 0.60 s to 0.63 s."""
    time_s = np.arange(len(SOUND)) / 44100
    tone = 0.1 * np.sin(2 * np.pi * 5000 * time_s) * (abs(time_s - 0.615) < 0.015)
    return compare(SOUND, SOUND + tone, sample_rate=44100, metric="bm", match_level=False)


def strongest_cell(ax):
    """The value and the (seconds, Hz) middle of the mesh's largest cell."""
    (mesh,) = ax.collections
    values, corners = mesh.get_array(), mesh.get_coordinates()
    row, column = np.unravel_index(np.abs(values).argmax(), values.shape)
    return values[row, column], (corners[row, column] + corners[row + 1, column + 1]) / 2


def ranking():
    with TemporaryDirectory() as root:
        for system, snr_db in (("original", None), ("bad", 10), ("good", 40)):
            Path(root, system).mkdir()
            for index, clip in enumerate(CLIPS):
                sound = clip if snr_db is None else noisy(clip, snr_db)
                soundfile.write(f"{root}/{system}/{index}.wav", sound, 44100)
        return rank(f"{root}/original", [f"{root}/bad", f"{root}/good"], align=False)


DRAW = {
    "Agreement": lambda m, c, **k: plotting.AgreementDisplay.from_estimator(
        m["linear"], PAIRS, TARGET, conditions=CONDITIONS, **k
    ),
    "Comparison": lambda m, c, **k: plotting.ComparisonDisplay.from_comparison(c, **k),
    "Correlations": lambda m, c, **k: plotting.CorrelationsDisplay.from_evaluation(
        evaluate({"target": TARGET}, metrics=[], scores={"a": TARGET**2}, n_resamples=100), **k
    ),
    "GainCurves": lambda m, c, **k: plotting.GainCurvesDisplay.from_estimator("bm", **k),
    "Matrix": lambda m, c, **k: plotting.MatrixDisplay.from_estimator(m["bm-linear"], **k),
    "ParametricBM": lambda m, c, **k: plotting.ParametricBMDisplay.from_estimator(
        m["parametric-bm"], **k
    ),
    "Preprocessing": lambda m, c, **k: plotting.PreprocessingDisplay.from_clip((SOUND, 44100), **k),
    "Ranking": lambda m, c, **k: plotting.RankingDisplay.from_ranking(ranking(), **k),
    "Ratings": lambda m, c, **k: plotting.RatingsDisplay.from_ratings(TARGET, CONDITIONS, **k),
    "TrainingCurves": lambda m, c, **k: plotting.TrainingCurvesDisplay.from_estimator(
        m["linear"], **k
    ),
}


# Quick tests further down draw these displays too.
SLOW_DISPLAYS = {
    "ComparisonDisplay",
    "MatrixDisplay",
    "ParametricBMDisplay",
    "PreprocessingDisplay",
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.slow) if name in SLOW_DISPLAYS else name
        for name in plotting.__all__
    ],
)
def test_each_display_draws_labelled_axes_in_the_space_it_is_given(name, trained, burst):
    figure, (other, ax) = pyplot.subplots(1, 2, figsize=(20, 8))
    display = DRAW[name.removesuffix("Display")](trained, burst, ax=ax)
    figure.canvas.draw()
    assert display.figure_ is figure and pyplot.get_fignums() == [figure.number]
    axes = display.axes_ if hasattr(display, "axes_") else [display.ax_]
    assert not other.has_data() and all(each.has_data() for each in axes)
    assert all(each.get_position().x0 > 0.5 for each in axes)
    assert all(each.get_xlabel() for each in (axes[-1:] if "Comparison" in name else axes))
    assert all(each.get_ylabel() for each in (axes[:1] if "Correlations" in name else axes))


def test_a_rankings_listeners_get_a_panel_unless_two_axes_are_given():
    rated = replace(ranking(), listener_scores=np.array([[2.0, 4.0]] * 4), listener_scale=(1, 5))
    display = plotting.RankingDisplay.from_ranking(rated)
    assert len(display.axes_) == 2 and list(display.listeners_ax_.lines[-1].get_xdata()) == [2, 4]
    assert display.plot(ax=pyplot.subplots(2)[1]).listeners_ax_ is None


def test_a_burst_is_drawn_at_its_time_and_frequency(burst):
    for time_range_s in None, (0.5, 0.7):
        display = plotting.ComparisonDisplay.from_comparison(burst, time_range_s=time_range_s)
        value, (time_s, frequency_hz) = strongest_cell(display.axes_[2])
        assert value > 0 and 0.59 < time_s < 0.64 and 4000 < frequency_hz < 7000
    assert display.axes_[0].get_xlim() == pytest.approx((0.5, 0.7), abs=0.012)


def test_a_long_term_colouring_has_its_own_panel_and_adds_no_distance_in_a_pause():
    sound = np.r_[SOUND, np.zeros(88200), SOUND]
    result = compare(sound, np.convolve(sound, np.ones(6) / 6, "same"), sample_rate=44100)
    display = plotting.ComparisonDisplay.from_comparison(result, time_range_s=(1.9, 2.1))
    assert display.axes_[3].patches[0].get_data().values.max() < 0.02 * result.distance
    added, missing = (patch.get_data().values for patch in display.colouring_ax_.patches)
    assert added + missing == pytest.approx(result.colouring) and missing.any()
    assert display.delay_ax_ is None


@pytest.mark.parametrize("given", [False, True])
def test_a_changing_delay_is_drawn(burst, given):
    late = replace(burst, delays_ms=np.where(burst.times_s < 0.5, 20.0, 80.0))
    ax = pyplot.subplots(4)[1] if given else None
    display = plotting.ComparisonDisplay.from_comparison(late, ax=ax)
    delays_ms, edges_s, _ = display.delay_ax_.patches[0].get_data()
    assert set(delays_ms) == {20, 80} and len(display.axes_) == 4
    assert edges_s[delays_ms.argmax()] == pytest.approx(0.5, abs=0.012)


@pytest.mark.parametrize(
    "time_s",
    [0.015, pytest.param(0.5, marks=pytest.mark.slow), pytest.param(0.97, marks=pytest.mark.slow)],
)
def test_crowded_numbers_and_long_paths_stay_legible(burst, time_s):
    moments = [Moment(time_s + n / 1000, 18000, 9 - n) for n in range(5)]
    path = "/a/long/way/down" * 20 + "/opus/take 2.wav"
    display = plotting.ComparisonDisplay(replace(burst, worst_moments=moments)).plot(title=path)
    display.figure_.canvas.draw()
    panel = display.axes_[2]
    boxes = [text.get_bbox_patch().get_window_extent() for text in panel.texts]
    assert len(boxes) == 5 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(panel.bbox.contains(*corner) for box in boxes for corner in box.corners())
    title = display.axes_[1].get_title("left")
    assert title.startswith("…/") and title.endswith("/opus/take 2.wav") and len(title) <= 60


def test_the_picture_has_the_numbers_that_the_terminal_prints(cli, tmp_path):
    files = tmp_path / "reference.wav", tmp_path / "test.wav"
    soundfile.write(files[0], SOUND, 44100, "FLOAT")
    soundfile.write(files[1], 0.5 * np.r_[np.zeros(441), noisy(SOUND, 90)], 44100, "FLOAT")
    result = replace(compare(*files), cause_in_words="mostly hiss", rating=5, rating_scale=(1, 5))
    *_, difference, ax = plotting.ComparisonDisplay.from_comparison(result).axes_
    drawn = " ".join([ax.get_title("left"), *(text.get_text() for text in ax.texts)])
    number = re.compile(r"(?<= )[-+]?[0-9][-+.e0-9]*")
    lines = cli("compare", *files).stdout.splitlines()
    printed = number.findall(" ".join([lines[0], *(line for line in lines if "moment" in line)]))
    assert len(printed) >= 10 and set(printed) <= set(number.findall(drawn))
    assert "rating 5 (the best end of the scale)" in drawn
    assert "mostly hiss" in difference.get_title("left")
    heights, edges_s, _ = ax.patches[0].get_data()
    for moment in result.worst_moments:
        assert heights[edges_s.searchsorted(moment.time_s) - 1] == pytest.approx(moment.distance)


def test_ratings_are_drawn_on_their_own_scale():
    scatter, bars = plotting.AgreementDisplay.from_predictions(
        [0, 25, 50, 100], [1, 2, 3, 5], conditions="aabb", scale=(1, 5)
    ).axes_
    assert [y for dots in scatter.collections for _, y in dots.get_offsets()] == [5, 4, 3, 1]
    assert list(bars.containers[0][0].get_xdata()) == [4.5, 2]


def test_one_bad_frame_in_an_hour_stays_visible():
    n_frames = 310_000
    difference = np.full((n_frames, 4), 0.01, np.float32)
    difference[200_000, 2] = -5
    level_db = np.broadcast_to(np.float32(60), difference.shape)
    hour = SimpleNamespace(
        metric="bm",
        distance=0.02,
        similarity=None,
        worst_moments=[],
        times_s=np.arange(n_frames) * 512 / 44100,
        frequencies_hz=band_centres_hz(4),
        difference=difference,
        frame_distance=np.linalg.norm(difference, axis=1),
        reference_db=level_db,
        test_db=level_db,
    )
    display = plotting.ComparisonDisplay.from_comparison(hour)
    display.figure_.canvas.draw()
    value, (time_s, _) = strongest_cell(display.axes_[2])
    assert value == -5 and time_s == pytest.approx(2322, abs=5)
    levels = display.axes_[0].collections[0].get_array()
    assert np.allclose(levels, 60) and levels.shape[1] <= display.axes_[0].bbox.width
    assert display.axes_[3].get_ylim()[1] >= 5


@pytest.mark.parametrize(("clip", "metric"), [(np.zeros(100), "bm"), (SOUND, "auditory")])
@pytest.mark.filterwarnings("ignore::skpercept.exceptions.AudioWarning")
def test_identical_clips_draw_a_blank_difference(clip, metric):
    result = compare(clip, clip, sample_rate=44100, metric=metric)
    display = plotting.ComparisonDisplay.from_comparison(result, title=r"$\frac$.wav")
    display.figure_.canvas.draw()
    (mesh,) = display.axes_[2].collections
    assert np.all(mesh.norm(mesh.get_array()) == 0.5)


@pytest.mark.parametrize("center", [False, True])
def test_preprocessing_ends_in_the_transformers_frame(center):
    front = CochlearBandTransformer(center=center, n_bands=40, full_scale_db_spl=80)
    time_s = (20 if center else 21) * 512 / 44100
    display = plotting.PreprocessingDisplay.from_estimator(front, SOUND, time_s=time_s)
    drawn = display.axes_[-1].patches[0].get_data().values
    np.testing.assert_allclose(drawn, front.transform([SOUND])[0][20], rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("name", ["auditory", "auditory-v1"])
@pytest.mark.parametrize("rate", [16000, 44100, 96000])
def test_preprocessing_ends_in_the_auditory_metrics_first_plane(name, rate):
    model, clip = make_metric(name), (melody(1.0, rate) + 0.2 * (name == "auditory"), rate)
    display = plotting.PreprocessingDisplay.from_estimator(model, clip, time_s=30 * 512 / 48000)
    expected = model[0].transform([clip])[0][0, 30]
    np.testing.assert_allclose(display.pressure_pa_, expected, atol=1e-3 * expected.max())


def test_the_gain_curve_holds_the_worked_example():
    curve = plotting.GainCurvesDisplay.from_estimator("bm", levels_db=[80]).ax_.lines[0]
    gains = dict(curve.get_xydata())
    assert (gains[0], gains[-5]) == pytest.approx((3.0, 6.07), abs=0.005)


def test_error_bars_are_each_conditions_mean_and_deviation():
    ax = plotting.AgreementDisplay.from_predictions(
        TARGET, 2 * TARGET, conditions=CONDITIONS
    ).axes_[1]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["good", "fair", "bad"]
    assert len(ax.containers) == 2
    for means, _, (bars,) in ax.containers:
        assert list(means.get_xdata()) == pytest.approx([10.5, 36.5, 74.5], abs=1e-3)
        assert np.ptp(bars.get_segments()[0][:, 0]) == pytest.approx(2 * 15**0.5, abs=1e-3)


@pytest.mark.parametrize(("name", "unit"), [("linear", "(Pa)"), ("bm-linear", "(mm/s)")])
def test_the_matrix_is_drawn_with_its_inputs_along_x(trained, name, unit):
    metric = trained[name][-1]
    matrix, columns, mean = plotting.MatrixDisplay.from_estimator(trained[name], columns=[7]).axes_
    assert np.array_equal(matrix.collections[0].get_array(), metric.components_)
    assert np.array_equal(columns.lines[0].get_ydata(), metric.components_[:, 7])
    assert np.array_equal(mean.lines[0].get_ydata(), metric.mean_input_)
    assert mean.get_ylabel().endswith(unit)


def test_the_parametric_model_is_drawn_before_and_after(trained):
    metric = trained["parametric-bm"][-1]
    axes = plotting.ParametricBMDisplay.from_estimator(metric).axes_
    drawn = [np.array([line.get_ydata() for line in ax.lines]) for ax in axes]
    assert np.array_equal(drawn[0], metric.initial_exponents_)
    assert np.array_equal(drawn[1], metric.exponents_) and not np.allclose(*drawn[:2])
    assert not drawn[2][0].any()
    assert np.allclose(drawn[3], [20 * np.log10(metric.scales_), ear_gain_db(band_centres_hz())])


def test_the_marked_checks_are_those_that_training_kept(trained):
    metric = trained["linear"][-1]
    *curves, kept = plotting.TrainingCurvesDisplay.from_estimator(metric).axes_[1].lines
    assert len(curves) == 2
    assert kept.get_ydata() == pytest.approx(1 - metric.validation_scores_)


@pytest.mark.parametrize(
    ("name", "arguments", "expected"),
    [
        ("_to_place", [854], np.log(1000)),
        ("_to_hz", [np.log(1000)], 854),
        ("_in_kilo", [2e3, 0], "2k"),
    ],
)
def test_the_functions_that_a_pickled_figure_names_still_exist(name, arguments, expected):
    function = pickle.loads(f"cskpercept.plotting._style\n{name}\n.".encode())
    assert function(*arguments) == pytest.approx(expected)


def test_bad_input_is_named(trained, burst):
    with pytest.raises(NotFittedError):
        plotting.MatrixDisplay.from_estimator("linear")
    for call, message in [
        (lambda: plotting.MatrixDisplay.from_estimator("bm"), "needs a LinearPerceptualMetric"),
        (lambda: plotting.MatrixDisplay.from_estimator(trained["linear"], columns=[96]), "0 to 95"),
        (lambda: plotting.PreprocessingDisplay.from_clip(SOUND), "no sample rate"),
        (lambda: plotting.PreprocessingDisplay.from_clip((SOUND, 44100), time_s=9), "outside"),
        (lambda: plotting.ComparisonDisplay(burst).plot(time_range_s=(5, 6)), "holds no frame"),
        (lambda: plotting.ComparisonDisplay(burst).plot(ax=pyplot.subplots(2)[1]), "4 panels"),
        (lambda: plotting.RatingsDisplay(TARGET, None), "covers 0 pairs"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_a_missing_matplotlib_gives_the_install_line():
    code = "import sys; sys.modules['matplotlib'] = None; import skpercept.plotting"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install "skpercept[plot]"' in result.stderr
