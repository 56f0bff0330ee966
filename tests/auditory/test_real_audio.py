import json
import runpy
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import hilbert
from scipy.stats import spearmanr

from skpercept import compare
from skpercept.audio import load

EXAMPLES = Path(__file__).parents[2] / "examples"
EXCERPTS = "castanets glock guitar harpsichord moonlight ravel sopr steely strauss".split()  # noqa: SIM905
HEARING = runpy.run_path(str(EXAMPLES / "benchmarks/hearing.py"))


def excerpts(*quick):
    return [pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in EXCERPTS]


@pytest.mark.filterwarnings("ignore::skpercept.AudioWarning")
@pytest.mark.parametrize("name", excerpts("castanets", "sopr"))
def test_the_distance_rises_down_every_ladder(shared, name):
    sound = load(shared / f"music/{name}.flac")[0][:, : 4 * 48000]
    found = runpy.run_path(str(EXAMPLES / "benchmarks/ladders.py"))["distances"](sound)
    for kind in ("mp3", "aac", "opus", "low-pass", "noise", "clipping"):
        assert np.all(np.diff(list(found[kind].values())) > 0), (kind, found[kind])
    assert found["other"]["dither"] < found["mp3"][128]
    assert found["low-pass"][19_100] < found["mp3"][128]


@pytest.mark.parametrize("name", excerpts("steely", "moonlight"))
def test_inaudible_changes_and_silence_do_not_count(shared, name):
    sound = load(shared / f"music/{name}.flac")[0][:, : 6 * 48000]
    found = HEARING["measure"](sound, names=HEARING["INAUDIBLE"])
    assert all(HEARING["passes"](change, [value]) for change, value in found.items()), found


def test_a_quarter_cycle_of_phase_is_not_taken_for_a_jump(shared):
    sound = load(shared / "music/harpsichord.flac")[0]
    result = compare(sound, hilbert(sound).imag, sample_rate=48000)
    assert (result.alignment, result.delay_ms) == ("exact", pytest.approx(0, abs=0.05))


def test_plain_changes_are_heard(shared):
    """Without the three minutes of a mute, on three excerpts and two talkers."""
    files = [shared / f"music/{name}.flac" for name in ("castanets", "guitar", "moonlight")]
    files += sorted(shared.glob("rated/voip/audio/*/reference.flac"))[:2]
    names = [name for name in HEARING["AUDIBLE"] if "mute" not in name]
    rows = [HEARING["measure"](load(file)[0][:, : 5 * 48000], names=names) for file in files]
    medians = {name: np.median([row[name] for row in rows]) for name in names}
    assert min(medians.values()) > 2, medians


@pytest.mark.slow
def test_a_seconds_mute_in_three_minutes_is_heard(shared):
    mute = "A second's mute in 3 minutes"
    assert HEARING["measure"](load(shared / "music/guitar.flac")[0], names=[mute])[mute] > 2


@pytest.mark.slow
def test_the_script_rebuilds_the_shipped_file_which_agrees_with_listeners(shared):
    script = runpy.run_path(str(EXAMPLES / "rebuild_auditory.py"))
    tests = [
        script["measure"](table.parent) for table in sorted(shared.glob("rated/*/ratings.csv"))
    ]
    hearing = script["measure_hearing"](shared / "music")
    shipped = json.loads((files("skpercept") / "data/auditory-v2.json").read_text())
    rebuilt = script["build"](tests, hearing)
    # The hearing test's unit comes from an Opus encoder, which changes a little between releases.
    assert rebuilt["similarity"] == pytest.approx(shipped["similarity"], rel=0.03)
    for name, view in shipped["views"].items():
        assert rebuilt["views"][name] == pytest.approx(view, rel=0.05)

    old = np.array([spearmanr(distances, y)[0] for _, y, distances in tests])
    assert old.mean() >= 0.72
    held_out = np.array(
        [
            spearmanr(
                script["distances"](x, *script["fit"](tests[:k] + tests[k + 1 :], hearing)), y
            )[0]
            for k, (x, y, _) in enumerate(tests)
        ]
    )
    assert held_out.mean() > old.mean() + 0.02
    assert np.all(held_out > old - 0.03)
