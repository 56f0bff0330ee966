import json
import runpy
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import spearmanr

from skpercept import distance
from skpercept.audio import load
from skpercept.audio.codecs import round_trip
from skpercept.hearing.auditory import VIEWS
from tests.sounds import noisy

RATE = 48000
EXCERPTS = "castanets glock guitar harpsichord moonlight ravel sopr steely strauss".split()  # noqa: SIM905


def low_passed(sound, cutoff_hz):
    fade = np.clip((cutoff_hz - np.fft.rfftfreq(sound.shape[1], 1 / RATE)) / 100 + 0.5, 0, 1)
    return np.fft.irfft(np.fft.rfft(sound) * fade, sound.shape[1])


@pytest.mark.filterwarnings("ignore::skpercept.AudioWarning")
@pytest.mark.parametrize("name", EXCERPTS)
def test_the_distance_rises_down_every_ladder(shared, name):
    sound = load(shared / f"music/{name}.flac")[0][:, : 4 * RATE]
    peak = np.abs(sound).max()
    ladders = {
        codec: [round_trip(sound, RATE, codec=codec, bitrate_kbps=kbps) for kbps in (128, 64, 32)]
        for codec in ("mp3", "aac", "opus")
    }
    ladders["low-pass"] = [low_passed(sound, hz) for hz in (19_100, 12_000, 8000, 4000, 2000)]
    ladders["noise"] = [noisy(sound, snr_db) for snr_db in (50, 40, 30, 20, 10, 0)]
    ladders["clipping"] = [sound.clip(-k * peak, k * peak) for k in (0.7, 0.4, 0.2, 0.1, 0.05)]
    found = {
        kind: [distance(sound, test, sample_rate=RATE) for test in tests]
        for kind, tests in ladders.items()
    }
    for kind, distances in found.items():
        assert np.all(np.diff(distances) > 0), (kind, distances)
    dither = np.random.default_rng(0).triangular(-1, 0, 1, sound.shape)
    dithered = np.round(sound * 2**15 + dither) / 2**15
    assert distance(sound, dithered, sample_rate=RATE) < found["mp3"][0]
    assert found["low-pass"][0] < found["mp3"][0]


def test_the_script_rebuilds_the_shipped_file_which_agrees_with_listeners(shared):
    script = runpy.run_path(str(Path(__file__).parents[2] / "examples/rebuild_auditory.py"))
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
