"""``match_sources``, and ``lengths`` in ``distances``. Any warning that is not expected fails."""

import numpy as np
import pytest

from skpercept import AudioWarning, distance, distances, make_metric, match_sources
from tests.sounds import melody, noisy

pytestmark = pytest.mark.filterwarnings("error::skpercept.exceptions.AudioWarning")

RATE = 16000
SOURCES = 0.2 * np.array([melody(0.6, RATE, seed=seed) for seed in range(3)])


def match(references, estimates, **options):
    return match_sources(references, estimates, sample_rate=RATE, **options)


@pytest.mark.parametrize(
    "metric", ["auditory", "auditory-v2", "auditory-v1", "bm", "euclidean", make_metric("bm")]
)
def test_order_delay_and_a_common_gain_are_free_but_the_balance_is_not(metric):
    estimates = np.pad(0.25 * SOURCES[[2, 0, 1]], [(0, 0), (160, 800)])
    order, scores = match(SOURCES, estimates, metric=metric)
    assert order.tolist() == [1, 2, 0]
    estimates[0] *= 0.25
    order, unbalanced = match(SOURCES, estimates, metric=metric)
    assert order.tolist() == [1, 2, 0] and unbalanced.argmax() == 2
    assert scores.max() < 1e-3 * unbalanced.max()


def test_without_level_matching_the_distances_are_those_of_the_pairs():
    estimates = [0.5 * noisy(source) for source in SOURCES[:2]]
    _, scores = match(SOURCES[:2], estimates[::-1], match_level=False)
    expected = distances(SOURCES[:2], estimates, sample_rate=RATE, match_level=False)
    np.testing.assert_allclose(scores, expected, rtol=1e-6)


@pytest.mark.parametrize("floor", [0, 1e-5])
def test_a_silent_stem_costs_what_leaks_into_it(floor):
    stem = floor * np.random.default_rng(0).standard_normal(SOURCES.shape[1])
    costs = []
    for leak in (0, 0.003, 0.03, 0.3):
        order, scores = match([SOURCES[0], stem], [stem + leak * SOURCES[0], SOURCES[0]])
        assert order.tolist() == [1, 0]
        costs.append(scores[1])
    assert costs[0] == 0 and np.all(np.diff(costs) > 0)


@pytest.mark.parametrize("delay", [0, 160])
def test_sound_after_the_end_of_a_silent_stem_is_reported(delay):
    sound, silence, late = SOURCES[0], 0 * SOURCES[0], np.zeros(delay)
    estimates = [np.r_[late, sound], np.r_[late, silence, sound]]
    with pytest.warns(AudioWarning, match="Source 1: .* beyond the end") as caught:
        match([sound, silence], estimates)
    assert len(caught) == 1


@pytest.mark.parametrize("is_late", [True, False])
def test_the_faint_noise_of_a_shifted_silent_stem_is_neither_extra_nor_missing(is_late):
    sound = np.pad(SOURCES[0], (1600, 0))
    estimate = np.pad(sound, (1600, 0)) if is_late else SOURCES[0]
    noise = np.random.default_rng(0).normal
    order, _ = match([sound, noise(0, 1e-5, len(sound))], [estimate, noise(0, 1e-5, len(estimate))])
    assert order.tolist() == [0, 1]


def test_equal_estimates_keep_their_order():
    assert match(SOURCES, [SOURCES.sum(axis=0)] * 3, align=False)[0].tolist() == [0, 1, 2]


def test_only_the_chosen_pairs_give_warnings():
    long = [melody(3.0, RATE, seed=seed) for seed in (2, 7)]
    with pytest.warns(AudioWarning) as caught:
        match(long, [long[1][: 2 * RATE], long[0]])
    assert [str(each.message)[:9] for each in caught] == ["Source 1:"]


def test_a_wholly_silent_mixture_gets_a_warning():
    with pytest.warns(AudioWarning, match="no sound"):
        match(0 * SOURCES[:2], SOURCES[:2])


def test_unequal_numbers_of_sources_are_refused():
    with pytest.raises(ValueError, match="3 references and 2 estimates"):
        match(SOURCES, SOURCES[:2])


@pytest.mark.parametrize("layout", ["mono", "channels first", "channels last"])
def test_lengths_leave_out_the_padding(layout):
    lengths = [5000, 9600]
    references = SOURCES[:2] if layout == "mono" else np.stack([SOURCES[:2], SOURCES[1:]], axis=1)
    tests = references.clip(-0.02, 0.02)
    expected = [
        distance(reference[..., :length], test[..., :length], sample_rate=RATE)
        for reference, test, length in zip(references, tests, lengths, strict=True)
    ]
    tests[0, ..., lengths[0] :] = np.nan
    if layout == "channels last":
        references, tests = references.swapaxes(1, 2), tests.swapaxes(1, 2)
    assert distances(references, tests, sample_rate=RATE, lengths=lengths).tolist() == expected


@pytest.mark.parametrize("lengths", [[100], [0.5, 1.0], [0, 100], [100, 9601], [True, True]])
def test_wrong_lengths_are_refused(lengths):
    with pytest.raises(ValueError, match="lengths"):
        distances(SOURCES[:2], SOURCES[:2], sample_rate=RATE, lengths=lengths)
