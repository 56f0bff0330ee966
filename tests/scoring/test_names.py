"""A metric's name changes with all that changes its scores. All ratings are synthetic."""

import pickle
from functools import partial

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from skpercept import CochlearBandTransformer, EuclideanMetric, make_metric, save_metric
from skpercept.comparison import Scorer
from skpercept.hearing.membrane import load_gain_curves
from tests.sounds import melody, noisy

SOUNDS = [melody(0.3, seed=seed) for seed in range(3)]
PAIRS = [((sound, 44100), (noisy(sound, snr), 44100)) for sound in SOUNDS for snr in (10, 20, 30)]
TARGET = np.array([80.0, 50, 20] * 3)


def changed(name, step=0, **parameters):
    model = make_metric(name)
    model[step].set_params(**parameters)
    return model


def fitted(name, target=TARGET, **parameters):
    return make_metric(name, **parameters).fit(PAIRS, target)


def custom(function):
    step = FunctionTransformer(function)
    return make_pipeline(CochlearBandTransformer(), step, EuclideanMetric())


def scaled(frames, gains):
    return gains[0] * frames


def test_a_name_follows_the_contents_of_a_parameter_of_any_common_type():
    def name(gains):
        return Scorer(custom(partial(scaled, gains=gains))).name

    values = [{1}, {2}, slice(1), slice(2), range(1), range(2), 1j, 2j, b"a", b"b"]
    values += [{1: 1, "1": 0}, {1: 2, "1": 0}, np.array(None)]
    assert len(set(map(name, values))) == len(values)
    # Neither the order of the keys nor their addresses in memory count.
    first, second = ({partial(np.clip): 1, 2: 2}, {2: 2, partial(np.clip): 1})
    assert name(first) == name(second)
    first, second = ({(lambda: 0): 1} for _ in range(2))
    assert name(first) == name(second)


def test_a_step_whose_set_params_returns_nothing_is_not_skipped():
    class Doubling(FunctionTransformer):
        def set_params(self, **parameters):
            super().set_params(**parameters)

    step = Doubling(lambda clips: [2 * frames for frames in clips])
    doubled = Scorer(make_pipeline(CochlearBandTransformer(), step, EuclideanMetric()))
    plain = Scorer("euclidean").score(*PAIRS[0]).distance
    assert doubled.score(*PAIRS[0]).distance == pytest.approx(2 * plain)


def test_metrics_that_score_differently_never_match():
    curves = load_gain_curves()
    models = [
        *("bm", "euclidean", "auditory-v1", "auditory-v2"),
        *(changed("bm", full_scale_db_spl=level) for level in (100, 110, 110.001)),
        changed("bm", 1, gain_curves=curves._replace(gains=2 * curves.gains)),
        *(changed("auditory-v2", max_delay_s=seconds) for seconds in (1, 2)),
        *(changed("auditory-v2", step, match_level=step == 0) for step in (0, 1)),
        *(changed("auditory-v2", **{key: False}) for key in ("align", "follow_drift", "center")),
        *(fitted("auditory-v2", target) for target in (TARGET, TARGET**2)),
        fitted("auditory-v2", scale=(1, 5)),
        *(fitted("linear", max_updates=5, random_state=seed) for seed in (0, 1)),
        *(custom(function) for function in (np.sqrt, np.log1p, lambda x: x**0.3, lambda x: x**0.5)),
        *(custom(partial(np.clip, a_min=0, a_max=limit)) for limit in (1, 2)),
        *(custom(partial(scaled, gains={0: gain, (1, 2): 1, "a": 1})) for gain in (1, 2)),
    ]
    scorers = list(map(Scorer, models))
    matches = [[one.matches(other.name) for other in scorers] for one in scorers]
    np.testing.assert_array_equal(matches, np.eye(len(models)))
    assert scorers[5].name == "bm (full_scale_db_spl=110)"
    assert [scorer.is_shipped for scorer in scorers] == [True] * 4 + [False] * (len(models) - 4)


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (changed("bm", n_jobs=2), "bm"),
        (changed("bm", sample_rate=44100.0), "bm"),
        (fitted("bm"), "bm"),
        (changed("bm", match_level=False, align=False), "bm (no-align no-match-level)"),
        (changed("auditory-v2", max_delay_s=2), "auditory-v2 (max-delay=2)"),
        (changed("auditory-v1", 1, shrinkage=3, scale=(1, 5)), "auditory-v1"),
    ],
)
def test_the_same_scores_have_the_same_name_however_they_are_asked_for(model, expected):
    assert Scorer(model).name == expected


@pytest.mark.parametrize("name", ["auditory", "bm-linear"])
def test_a_model_keeps_its_identity_in_a_file_or_a_pickle_but_not_after_training(name, tmp_path):
    options = {"scale": (1, 5)} if name == "auditory" else {"max_updates": 5, "random_state": 0}
    model = fitted(name, **options)
    for file in ("mine.json", "moved.json"):
        save_metric(model, tmp_path / file)
    recorded = Scorer(tmp_path / "mine.json", align=False).name
    assert recorded.startswith(str(tmp_path / "mine.json"))
    for same in (model, pickle.loads(pickle.dumps(model)), tmp_path / "moved.json"):
        assert Scorer(same, align=False).matches(recorded)
        assert not Scorer(same).matches(recorded)
    save_metric(fitted(name, TARGET**2, **options), tmp_path / "mine.json")
    assert not Scorer(tmp_path / "mine.json", align=False).matches(recorded)


def test_names_that_earlier_releases_recorded_still_match(tmp_path):
    refit = fitted("auditory-v2")
    save_metric(refit, tmp_path / "mine.json")
    for scorer, recorded in [
        (Scorer(refit, align=False), "auditory-v2 (refitted) (no-align)"),
        (Scorer(changed("auditory-v1", n_bands=96)), "auditory-v1 (modified)"),
        (Scorer(fitted("linear", max_updates=5)), "linear"),
        (Scorer(custom(np.sqrt)), "custom"),
        (Scorer(tmp_path / "mine.json"), "mine.json"),
        (Scorer(tmp_path / "mine.json", max_delay_s=2), "C:\\models\\mine.json (max-delay=2)"),
    ]:
        assert scorer.matches(recorded)
        assert not scorer.matches(f"{recorded} (no-match-level)")
        assert not Scorer("auditory-v2").matches(recorded)


def test_a_scorer_keeps_its_scores_when_the_users_model_is_fitted_again():
    model = fitted("auditory", scale=(1, 5))
    scorer = Scorer(model)
    before = scorer.score(*PAIRS[0]).to_dict()
    model.fit(PAIRS, TARGET**2 / 100)
    assert scorer.score(*PAIRS[0]).to_dict() == before


def test_replacing_a_field_of_a_score_keeps_the_others():
    score = Scorer().score(*PAIRS[0])
    replaced = score._replace(distance=1.0)
    assert tuple(replaced) == (1.0, score.similarity, score.delay_ms)
    assert (replaced.alignment, replaced.level_db) == ("exact", score.level_db)
    assert score._replace(alignment="off").alignment == "off"
