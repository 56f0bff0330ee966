import json
import pickle
from functools import partial
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, signal
from sklearn.cluster import AgglomerativeClustering
from sklearn.pipeline import make_pipeline

import skpercept
from skpercept import AuditoryMetric, CochlearBandTransformer, compare, distance, make_metric
from skpercept.audio import load
from skpercept.hearing._auditory.parameters import load_parameters
from skpercept.hearing._ear import ear_gain_db
from skpercept.hearing.bands import band_centres_hz, band_edges_hz
from tests.sounds import melody, noisy

RATE = 48000
FIXTURES = Path(__file__).parents[1] / "fixtures/auditory-v1"


def variant(kind, amount, seed=0):
    """Aligned clips of one length, mono and stereo, related and not."""
    sound = melody(0.6, RATE)
    return {
        "noisy": lambda: noisy(sound, 40 * amount, seed),
        "clipped": lambda: sound.clip(-0.01 - amount / 2, 0.01 + amount / 2),
        "dull": lambda: signal.filtfilt(*signal.butter(2, 0.02 + 0.3 * amount), sound),
        "panned": lambda: np.stack([amount * sound, (1 - amount) * sound]),
        "wide": lambda: np.stack([noisy(sound, 30 * amount, seed), sound]),
        "other": lambda: melody(0.6, RATE, seed=seed + 1),
        "silent": lambda: 0 * sound,
    }[kind]()


KINDS = ["noisy", "clipped", "dull", "panned", "wide", "other", "silent"]
clips = st.builds(variant, st.sampled_from(KINDS), st.floats(0, 1), st.integers(0, 5))


def plain_distance(pair, parameters):
    """auditory-v1 for a short stereo pair, in float64."""
    h, hz = parameters.hearing, band_centres_hz(48)
    importance = np.minimum(hz, h.treble_limit_hz) ** h.treble_exponent
    importance /= importance.sum()
    gain = 10 ** ((ear_gain_db(hz) + h.tilt_db_per_octave * np.log2(hz / 1000)) / 10)

    def smooth(x, seconds):
        keep = np.exp(-1 / (seconds * 93.75))
        for _ in range(2):
            x = signal.lfilter([1 - keep], [1, -keep], x, axis=0, zi=keep * x[:1])[0][::-1]
        return x

    def blur(x, bands):
        radius = int(np.ceil(2.5 * bands))
        return ndimage.gaussian_filter1d(x, bands, axis=1, mode="nearest", radius=radius)

    def views(clip):
        energy = clip.astype(float) ** 2 * np.diff(band_edges_hz(48)) * gain
        energy /= energy[:2].mean()
        floor = 10 ** (h.floor_db / 10)
        heard = (energy[:2].mean(axis=0) + floor) ** h.exponent - floor**h.exponent
        spread = blur(heard, h.spread_bands) / (heard.mean(0) @ importance) ** h.loudness_adaptation
        fast, loud, slow = (smooth(spread, s) for s in (h.fast_s, h.loudness_s, h.slow_s))
        fall = np.maximum(-np.diff(fast, axis=0, prepend=fast[:1]), 0) * 93.75 / 100
        depth = smooth((fast - slow) ** 2, h.envelope_s) + h.envelope_floor**2
        around = ndimage.uniform_filter1d(heard, h.contrast_bands, axis=1, mode="nearest")
        contrast = np.abs(heard - around).mean(0) / (heard.mean(0) + h.contrast_floor)
        spatial_s = parameters.own_constants["spatial_s"]
        left, right, side = (smooth(plane, spatial_s) for plane in energy)
        share = loud / (left + right + 2 * floor)
        way_in = (np.arange(len(loud))[:, None] + 0.5) / min(h.edge_s * 93.75, len(loud) / 4)
        fade = np.sin(np.pi / 2 * np.minimum(way_in, way_in[::-1]).clip(0, 1)) ** 2
        changes = loud - slow, smooth(fall, h.fast_s), (fast - slow) / np.sqrt(depth)
        return [
            *(loud, *(fade * change for change in changes)),
            blur(contrast[None], h.contrast_spread_bands),
            *(share * (left - right), share * 2 * side),
        ]

    return sum(
        v.weight * np.mean((np.abs(a - b) @ importance) ** v.pooling) ** (1 / v.pooling)
        for a, b, v in zip(*map(views, pair), parameters.views.values(), strict=True)
    )


def test_the_distance_equals_the_plain_version():
    model = make_metric("auditory-v1")
    (pair,) = model[0].transform([(variant("panned", 0.3), variant("wide", 0.5))])
    expected = plain_distance(pair, load_parameters("auditory-v1"))
    assert model[-1].pair_distance([pair])[0] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize("metric", ["auditory-v1", "auditory-v2", "auditory-v3"])
def test_a_pinned_name_always_gives_the_same_scores(metric):
    pinned = json.loads((FIXTURES.with_name(metric) / "scores.json").read_text())
    for name, expected in pinned.items():
        reference, test = PINNED[name]()
        result = compare(reference, test, metric=metric)
        assert (result.metric, result.delay_ms) == (metric, 250 * name.startswith("late"))
        # A name pins the score at a given delay. auditory-v1 has this pair's at one sample short.
        if result.delay_ms != expected[2]:
            late = load(test, sample_rate=RATE)[0][:, round(expected[2] * RATE / 1000) :]
            lined_up = late[:, : len(reference[0])], RATE
            result = compare(reference, lined_up, metric=metric, align=False)
        assert [result.distance, result.similarity] == pytest.approx(expected[:2], rel=1e-4), name
    assert pinned.keys() == PINNED.keys()


def chirps(rate):
    """Made without random numbers, whose streams may change between NumPy releases."""
    time = np.arange(12 * rate) / rate
    return np.sin(3000 * time + 900 * np.sin(2.3 * time**1.2)) * np.sin(5 * time**1.1) ** 4


PINNED = {
    "clipped": lambda: ((chirps(RATE), RATE), (chirps(RATE).clip(-0.4, 0.4), RATE)),
    "late and resampled": lambda: (
        (chirps(RATE), RATE),
        (np.append(np.zeros(4000), np.round(20 * chirps(16000))), 16000),
    ),
    "echo on one side": lambda: (
        (chirps(RATE), RATE),
        (np.stack([chirps(RATE), chirps(RATE) + 0.2 * np.roll(chirps(RATE), 5000)]), RATE),
    ),
    "silenced": lambda: ((chirps(RATE), RATE), (np.zeros(12 * RATE), RATE)),
}


@pytest.mark.filterwarnings("ignore::skpercept.AudioWarning")
@pytest.mark.parametrize("metric", ["auditory-v1", "auditory-v2", "auditory-v3"])
@given(clips, clips, clips)
def test_it_is_symmetric_and_obeys_the_triangle_inequality(metric, a, b, c):
    sounds = [a, b, c]
    d = {
        (i, j): distance(sounds[i], sounds[j], sample_rate=RATE, metric=metric, align=False)
        for i, j in permutations(range(3), 2)
    }
    for i, j, k in permutations(range(3)):
        assert d[i, j] == pytest.approx(d[j, i], rel=1e-6)
        assert d[i, k] <= (d[i, j] + d[j, k]) * (1 + 1e-5) + 1e-5


def test_it_hears_stereo():
    left, right = melody(2.0, RATE), melody(2.0, RATE, seed=1)
    stereo = np.stack([left + 0.3 * right, right + 0.3 * left])
    faint = distance(stereo, noisy(stereo, 50), sample_rate=RATE)
    assert distance(stereo, stereo[::-1], sample_rate=RATE) > 3 * faint
    assert distance(stereo, stereo.mean(axis=0), sample_rate=RATE) > 3 * faint
    assert distance(left, np.stack([left, left]), sample_rate=RATE) == 0
    assert distance(np.stack([left, left]), stereo, sample_rate=RATE) == distance(
        left, stereo, sample_rate=RATE
    )


def test_a_dead_channel_is_worse_than_plain_noise():
    sound = melody(2.0, RATE)
    dead = distance(sound, np.stack([sound, 0 * sound]), sample_rate=RATE)
    assert dead > distance(sound, noisy(sound, 40), sample_rate=RATE)


def test_it_hears_the_first_and_the_last_samples():
    sound = melody(0.5, RATE)
    for end in (0, -1):
        clicked = sound.copy()
        clicked[end] = 1
        assert distance(sound, clicked, sample_rate=RATE) > 0.1


def test_similarity_falls_from_exactly_100():
    similarity = AuditoryMetric().similarity([0, 0.01, 1, 10, 1e6])
    assert similarity[0] == 100
    assert np.all(np.diff(similarity) < 0)
    assert similarity[-1] >= 0


def test_it_is_the_default_everywhere():
    pair = variant("noisy", 1), variant("noisy", 0.2)
    expected = distance(*pair, sample_rate=RATE, metric="auditory-v3")
    assert distance(*pair, sample_rate=RATE) == expected
    assert skpercept.load_metric().predict([pair])[0] == expected
    assert pickle.loads(pickle.dumps(make_metric("auditory"))).predict([pair])[0] == expected


def test_it_takes_the_papers_frames_too():
    pair = [(variant("noisy", 1), RATE), (variant("noisy", 0.2), RATE)]
    model = make_pipeline(CochlearBandTransformer(), AuditoryMetric())
    assert model.predict([pair])[0] == pytest.approx(
        distance(*pair, metric="auditory-v1"), rel=0.15
    )


def test_transform_gives_weighted_views_of_each_clip_alone():
    model = make_metric("auditory-v1")
    a, b = variant("noisy", 1), variant("wide", 0.2)
    (pair,) = model.transform([(a, b)])
    assert pair.shape == (2, 58, 7 * 48)
    np.testing.assert_allclose(model.transform([a, b]), pair, atol=1e-6)
    result = compare(a, b, sample_rate=RATE, metric=model)
    by_frame = result.frame_distance + np.abs(result.colouring).sum()
    np.testing.assert_allclose(np.abs(pair[1] - pair[0]).sum(axis=1), by_frame, rtol=1e-4)


def test_transform_takes_mono_and_stereo_clips_with_fine_structure():
    model = make_metric("auditory-v2")
    a, b = variant("noisy", 1), variant("wide", 0.2)
    (pair,) = model.transform([(a, b)])
    assert pair.shape == (2, 58, 12 * 48)
    np.testing.assert_allclose(model.transform([a, b]), pair, atol=1e-5)


@pytest.mark.parametrize("setting", [{"channels": "mono"}, {"n_bands": 96}, {"center": False}])
def test_the_default_front_end_can_be_set_otherwise(setting):
    pair = variant("noisy", 1), variant("noisy", 0.2)
    model = make_metric("auditory")
    model[0].set_params(**setting)
    result = compare(*pair, sample_rate=RATE, metric=model)
    assert result.distance == pytest.approx(distance(*pair, sample_rate=RATE), rel=0.1)
    assert result.test_db.shape == result.difference.shape


def test_each_parameter_set_says_or_takes_what_the_other_ones_front_end_gives():
    pair = [(variant("noisy", 1), variant("wide", 0.2))]
    old, new = make_metric("auditory-v1"), make_metric("auditory-v2")
    assert old[1].predict(new[0].transform(pair)) == pytest.approx(old.predict(pair), rel=0.01)
    with pytest.raises(ValueError, match="fine_structure=True"):
        new[1].predict(old[0].transform(pair))
    newest = make_metric("auditory-v3")
    assert newest[1].predict(new[0].transform(pair)) == pytest.approx(newest.predict(pair), 1e-4)
    with pytest.raises(ValueError, match="channels='all'"):
        new[1].predict(newest[0].transform(pair))


@pytest.mark.parametrize("rate", [8000, 16000, 22050, 44100, 96000])
@pytest.mark.parametrize("metric", ["auditory-v2", "auditory-v3"])
def test_a_pair_scores_alike_at_any_rate_that_holds_it(rate, metric):
    distance = partial(skpercept.distance, metric=metric)

    def at(sound, own_rate):
        # The default window leaves images at -54 dB, which auditory-v3 hears as added treble.
        window = "kaiser", 5 if metric == "auditory-v2" else 10
        return signal.resample_poly(sound, own_rate, RATE, window=window), own_rate

    narrow = signal.butter(12, 2400 if metric == "auditory-v2" else 1800, fs=RATE, output="sos")
    a, b = (signal.sosfilt(narrow, x) for x in (melody(2.0, RATE), noisy(melody(2.0, RATE))))
    if metric == "auditory-v3":  # It hears the click at a cut, which a lower rate does not hold.
        a, b = (x * np.minimum(np.arange(len(x))[::-1] / 480, 1) for x in (a, b))
    expected = distance(a, b, sample_rate=RATE)
    assert distance(at(a, rate), at(b, rate)) == pytest.approx(expected, rel=0.05)
    assert distance((a, RATE), at(a, rate)) < expected / 20
    assert distance(at(a, rate), (a, RATE)) < expected / 20


@pytest.mark.parametrize("metric", ["auditory", "bm"])
def test_pairwise_distances_equal_each_pairs_own(metric):
    sounds = [noisy(melody(0.6, RATE, seed=seed), snr) for seed in (0, 1) for snr in (20, 30)]
    sounds[0] = np.stack([sounds[0], 0.8 * sounds[0]])
    matrix = skpercept.pairwise_distances(sounds, sample_rate=RATE, metric=metric)
    expected = [[distance(a, b, sample_rate=RATE, metric=metric) for b in sounds] for a in sounds]
    np.testing.assert_allclose(matrix, expected, rtol=1e-5)
    np.testing.assert_array_equal(matrix, matrix.T)
    labels = AgglomerativeClustering(2, metric="precomputed", linkage="average").fit_predict(matrix)
    assert labels[0] == labels[1] != labels[2] == labels[3]


def test_single_clips_at_different_rates_are_comparable():
    sound = melody(1.0, 16000)
    clips = [(sound, 16000), load((sound, 16000), sample_rate=44100), (noisy(sound), 16000)]
    matrix = skpercept.pairwise_distances(clips)
    assert matrix[0, 1] < matrix[0, 2] / 1000
    a, b, c = make_metric("auditory").transform(clips)
    assert np.abs(a - b).sum() < np.abs(a - c).sum() / 100
    assert skpercept.pairwise_distances(clips[::2])[0, 1] == pytest.approx(distance(*clips[::2]))


def test_pairwise_distances_refuse_what_they_would_misread():
    sound = melody(0.3, RATE)
    with pytest.raises(ValueError, match=r"equal length.*clip 1 lasts 0\.2000 s"):
        skpercept.pairwise_distances([sound, sound[:9600]], sample_rate=RATE)
    with pytest.raises(ValueError, match="sample_rate"):
        skpercept.pairwise_distances([sound, sound])


def test_bad_input_is_named():
    sound = melody(0.3, RATE)
    with pytest.raises(ValueError, match=r"Pair 0.*raw audio"):
        AuditoryMetric().predict([(sound, sound)])
    with pytest.raises(ValueError, match="auditory-v9"):
        make_metric("auditory", parameters="auditory-v9").predict([(sound, sound)])
    with pytest.raises(ValueError, match="shrinkage"):
        make_metric("auditory", shrinkage=0).predict([(sound, sound)])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("auditory-v1/refit.json", 8.3070),
        ("auditory-v1/refit.pickle", 8.3070),
        ("auditory-v1/shipped.pickle", 5.5995),
        ("auditory-v2/refit.json", 38.6736),
        ("auditory-v2/refit.pickle", 38.6736),
        ("auditory-v3/refit.json", 10.0110),
        ("auditory-v3/refit.pickle", 10.0110),
    ],
)
def test_what_each_version_stored_still_scores_the_same(name, expected):
    file = FIXTURES.parent / name
    if name.endswith("json"):
        model = skpercept.load_metric(file)
    else:  # A list of steps: how a Pipeline pickles is scikit-learn's affair.
        model = make_pipeline(*pickle.loads(file.read_bytes()))
    assert model.predict([PINNED["echo on one side"]()])[0] == pytest.approx(expected, rel=1e-4)
