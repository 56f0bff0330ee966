"""Files that version 1 wrote, which every later release must read. They are never regenerated."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from skpercept import load_metric
from tests.sounds import melody, noisy

FOLDER = Path(__file__).parents[1] / "fixtures" / "paper-v1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
FRAMES = np.array(EXPECTED["frames"], np.float32)


@pytest.mark.parametrize("name", ["bm", "bm-linear", "parametric-bm"])
@pytest.mark.parametrize("form", ["model file", "pickle"])
def test_version_1_still_scores_the_same(name, form):
    if form == "pickle":  # A list of steps: how a Pipeline pickles is scikit-learn's affair.
        model = make_pipeline(*pickle.loads((FOLDER / f"{name}.pickle").read_bytes()))
    else:
        model = load_metric(FOLDER / f"{name}.json")
    assert_allclose(model[1:].predict(FRAMES), EXPECTED[name]["frames"], rtol=1e-4)
    sound = melody(0.3)
    assert_allclose(model.predict([(sound, noisy(sound))]), EXPECTED[name]["audio"], rtol=1e-3)


def test_version_1_of_the_splitter():
    cv = pickle.loads((FOLDER / "clip-k-fold.pickle").read_bytes())
    assert [test.tolist() for _, test in cv.split(FRAMES)] == EXPECTED["folds"]
