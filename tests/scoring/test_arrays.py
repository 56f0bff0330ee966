"""Batches of arrays, levels, and references with no sound in them."""

import numpy as np
import pytest

from skpercept import AudioWarning, compare, distance, distances, make_metric
from skpercept.comparison import Scorer
from tests.sounds import melody, noisy

pytestmark = pytest.mark.filterwarnings("error::skpercept.AudioWarning")
RATE = 16000
CLEAN = np.stack([melody(0.5, RATE, seed=seed) for seed in range(4)])
NOISY = np.stack([noisy(clip, 10 * index) for index, clip in enumerate(CLEAN)])


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        list,
        iter,
        lambda batch: batch[:, None],
        lambda batch: np.stack([batch, batch], axis=1),
        lambda batch: np.stack([batch, batch], axis=2),
        lambda batch: [(RATE, clip) for clip in batch],
    ],
)
@pytest.mark.parametrize("n_clips", [1, 2, 4])
def test_each_item_of_a_batch_is_scored_alone(form, n_clips):
    expected = [distance(a, b, sample_rate=RATE) for a, b in zip(CLEAN, NOISY, strict=True)]
    found = distances(form(CLEAN[:n_clips]), form(NOISY[:n_clips]), sample_rate=RATE)
    assert found.tolist() == expected[:n_clips]


def test_a_batch_says_which_item_is_wrong():
    broken = NOISY.copy()
    broken[2, 100] = np.nan
    with pytest.raises(ValueError, match=r"Item 2: .*NaN"):
        distances(CLEAN, broken, sample_rate=RATE)
    with pytest.warns(AudioWarning, match="Item 1: .* missing"):
        distances(CLEAN[:2], [NOISY[0], NOISY[1, :4000]], sample_rate=RATE)
    with pytest.raises(ValueError, match="4 references, but 3 tests"):
        distances(CLEAN, NOISY[:3], sample_rate=RATE)


@pytest.mark.parametrize("clip", [CLEAN[0], CLEAN[:2].T, "a.wav", (CLEAN[0], RATE)])
def test_one_clip_is_not_taken_for_a_batch(clip):
    with pytest.raises(ValueError, match=r"one clip|single one"):
        distances(clip, clip, sample_rate=RATE)


@pytest.mark.parametrize("form", [np.asarray, list])
def test_a_batch_is_not_taken_for_channels_in_silence(form):
    with pytest.warns(AudioWarning, match=r"4 rows.*skpercept\.distances") as caught:
        distance(form(CLEAN), form(NOISY), sample_rate=RATE)
    assert caught[0].filename == __file__
    for batch in CLEAN[:, None], np.tile(CLEAN, (20, 1)):
        with pytest.raises(ValueError, match=r"skpercept\.distances"):
            distance(form(batch), form(batch), sample_rate=RATE)


@pytest.mark.parametrize("metric", ["auditory-v1", "auditory-v2", "bm"])
@pytest.mark.parametrize("dither", [0, 2.0**-16])
def test_an_empty_stem_warns_unless_level_counts(metric, dither):
    empty = dither * np.random.default_rng(0).standard_normal(CLEAN.shape[1])
    options = {"sample_rate": RATE, "metric": metric, "align": False}
    with pytest.warns(AudioWarning, match="no sound.*match_level=False"):
        distance(empty, 1e-5 * CLEAN[0], **options)
    residue, leak = (distance(empty, k * CLEAN[0], match_level=False, **options) for k in (1e-5, 1))
    assert residue < leak / 10


def test_a_pipeline_warns_of_an_empty_stem_too():
    for name in ("auditory", "bm"):
        with pytest.warns(AudioWarning, match="Pair 0: There is no sound"):
            make_metric(name).predict([(0 * CLEAN[0], CLEAN[0])])


def test_an_offset_alone_is_silence_and_a_quiet_reference_is_not():
    assert distance(np.zeros(8000), np.full(8000, 0.3), sample_rate=RATE) == 0
    assert distance(1e-2 * CLEAN[0], CLEAN[0], sample_rate=RATE) < 0.01
    assert distance(1e-5 * CLEAN[0], CLEAN[0], sample_rate=RATE, metric="auditory-v2") < 0.01


@pytest.mark.parametrize("metric", ["auditory-v1", "auditory-v2", "bm"])
@pytest.mark.parametrize("match_level", [True, False])
def test_the_level_is_reported_whether_or_not_it_counts(metric, match_level):
    late = np.append(np.zeros(3 * RATE), 0.1 * CLEAN[0])
    options = {"sample_rate": RATE, "metric": metric, "match_level": match_level}
    assert compare(CLEAN[0], np.stack([late, late]), **options).level_db == pytest.approx(
        -20, abs=0.01
    )
    assert compare(CLEAN[0], 0 * CLEAN[0], **options).level_db is None


def test_an_offset_a_delay_and_a_cut_end_together_cost_no_more_than_the_cut():
    sound = melody(3.0, RATE) + 0.05 * np.sin(np.arange(3 * RATE) / 7)
    cut = distance(sound, sound[:-160], sample_rate=RATE)
    found = distance(sound, np.append(np.zeros(777), sound[:-160]) + 0.2, sample_rate=RATE)
    assert found == pytest.approx(cut, abs=0.02)


def test_a_score_still_unpacks_as_three():
    score = Scorer(max_delay_s=2).score(
        (CLEAN[0], RATE), (np.append(np.zeros(160), CLEAN[0]), RATE)
    )
    assert (*score, score.alignment, score.rating) == (0, 100, 10, "exact", None)
    assert Scorer("auditory-v1", max_delay_s=2).name == "auditory-v1 (max-delay=2)"
    with pytest.raises(ValueError, match="max_delay_s must be"):
        Scorer(max_delay_s=-1)
