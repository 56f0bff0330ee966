"""What scikit-learn expects, and what earlier releases stored. All ratings are synthetic."""

import importlib
import pickle
import pkgutil
import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas
import pytest
from sklearn.base import clone
from sklearn.ensemble import StackingRegressor, VotingRegressor

import skpercept
from skpercept import BMTransformer, make_metric
from skpercept.model_selection import ClipKFold
from tests.sounds import melody, noisy

ROOT = Path(__file__).parents[2]
SOUNDS = [melody(0.3 + 0.1 * seed, seed=seed) for seed in range(4)]
PAIRS = [((sound, 44100), (noisy(sound, snr), 44100)) for sound in SOUNDS for snr in (10, 20, 30)]
TARGET = np.array([80.0, 50, 20] * 4)


@pytest.mark.parametrize("name", ["auditory", "bm"])
def test_set_output_leaves_pairs_as_they_are(name):
    model = clone(make_metric(name).set_output(transform="pandas"))
    assert model.predict(PAIRS[:2]).tolist() == make_metric(name).predict(PAIRS[:2]).tolist()
    assert model.transform(PAIRS[:2])[0].ndim == 3


def test_set_output_gives_one_clips_frames_as_a_table():
    frames = pandas.DataFrame(np.full((3, 96), 0.01), index=[5, 6, 7])
    table = clone(BMTransformer().set_output(transform="pandas")).transform(frames)
    assert table.index.tolist() == [5, 6, 7] and table.columns[0] == "bmtransformer0"
    np.testing.assert_array_equal(table, BMTransformer().transform(frames))


def test_metrics_vote_and_stack():
    members = [(name, make_metric(name)) for name in ("auditory", "bm")]
    alone = [clone(model).fit(PAIRS, TARGET).predict(PAIRS) for _, model in members]
    voted = VotingRegressor(members).fit(PAIRS, TARGET).predict(PAIRS)
    np.testing.assert_allclose(voted, np.mean(alone, axis=0))
    assert StackingRegressor(members, cv=ClipKFold(2)).fit(PAIRS, TARGET).score(PAIRS, TARGET) > 0.6


def test_what_the_first_release_pickled_opens():
    stored = pickle.loads((ROOT / "tests/fixtures/results-v1.pickle").read_bytes())
    sound = np.sin(np.arange(4800) ** 1.3 / 30)
    pair = (sound, 48000), (sound.clip(-0.5, 0.5), 48000)
    comparison = stored["comparison"]
    assert skpercept.distance(*pair, metric="auditory-v1") == pytest.approx(
        comparison.distance, rel=1e-4
    )
    assert comparison.reference_db.shape == comparison.difference.shape
    assert (comparison.alignment, comparison.worst_moments[0].time_s > 0) == (None, True)
    assert stored["score"] == (comparison.distance, comparison.similarity, 0)
    assert stored["membrane"].baseline == stored["curves"].baseline == 0.2
    assert stored["evaluation"].results["a"].spearman.value == pytest.approx(1)


def documented_names():
    """From api.md: each module that it lists, with the names in code font that it gives for it."""
    manual = (ROOT / "docs/api.md").read_text()
    top_level = manual.partition("## `skpercept`")[2].partition("\n## Modules")[0]
    listed = {"skpercept": top_level}
    for row in manual.partition("\n## Modules")[2].splitlines():
        modules, _, names = row.strip("| ").partition(" | ")
        listed |= dict.fromkeys(re.findall(r"`(skpercept[\w.]+)`", modules), names)
    return {module: set(re.findall(r"`(\w+)", text)) for module, text in listed.items()}


@pytest.mark.torch
def test_api_md_lists_exactly_the_public_modules_and_all_of_their_names():
    documented = documented_names()
    found = pkgutil.walk_packages(skpercept.__path__, "skpercept.", lambda _: None)
    assert {"skpercept", *(m.name for m in found if "._" not in m.name)} == documented.keys()
    for module, names in documented.items():
        if module != "skpercept.torch" or find_spec("torch"):
            public = set(getattr(importlib.import_module(module), "__all__", ()))
            assert public - names == set(), module
