import json
import runpy
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import spearmanr

from skpercept.audio import load
from skpercept.hearing._auditory.v1 import VIEWS

EXAMPLES = Path(__file__).parents[2] / "examples"
EXCERPTS = "castanets glock guitar harpsichord moonlight ravel sopr steely strauss".split()  # noqa: SIM905


@pytest.mark.filterwarnings("ignore::skpercept.AudioWarning")
@pytest.mark.parametrize("name", EXCERPTS)
def test_the_distance_rises_down_every_ladder(shared, name):
    sound = load(shared / f"music/{name}.flac")[0][:, : 4 * 48000]
    found = runpy.run_path(str(EXAMPLES / "benchmarks/ladders.py"))["distances"](sound)
    for kind in ("mp3", "aac", "opus", "low-pass", "noise", "clipping"):
        assert np.all(np.diff(list(found[kind].values())) > 0), (kind, found[kind])
    assert found["other"]["dither"] < found["mp3"][128]
    assert found["low-pass"][19_100] < found["mp3"][128]


def test_the_script_rebuilds_the_shipped_file_which_agrees_with_listeners(shared):
    script = runpy.run_path(str(EXAMPLES / "rebuild_auditory.py"))
    names = ["sisec2018_vocals", "speech_codecs", "voip", "ward2018_vocals"]
    tests = [script["measure"](shared / "rated" / name) for name in names]
    shipped = json.loads((files("skpercept") / "data/auditory-v1.json").read_text())
    rebuilt = script["build"](tests)
    for fitted in ("weights", "similarity"):  # Stored to three digits, of which the last may tip.
        assert rebuilt.pop(fitted) == pytest.approx(shipped[fitted], rel=0.011)
    assert rebuilt.items() <= shipped.items()

    weights = [shipped["weights"][view] for view in VIEWS]
    in_sample = np.array([spearmanr(views @ weights, y)[0] for views, y in tests])
    assert in_sample.mean() >= 0.72
    assert np.all(in_sample >= np.array([0.78, 0.52, 0.87, 0.43]) - 0.05)  # The best peers.
    held_out = [
        spearmanr(views @ script["fit_weights"](tests[:k] + tests[k + 1 :]), y)[0]
        for k, (views, y) in enumerate(tests)
    ]
    assert np.mean(held_out) >= 0.62
