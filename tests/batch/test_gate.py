import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile

from skpercept import make_metric, score_batch
from skpercept.batch._baseline import _match_pairs
from tests.batch.conftest import RATE, read_rows
from tests.sounds import melody, noisy


def write(name, clip, snr_db=None, gain=1.0):
    sound = melody(0.6, RATE, seed=clip)
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(name, gain * (sound if snr_db is None else noisy(sound, snr_db)), RATE)


@pytest.fixture
def gate(batch):
    """Three clips in r/ and t/, with their results in old.csv."""
    for clip, name in enumerate(["a", "x/b", "y/b"]):
        write(f"r/{name}.wav", clip)
        write(f"t/{name}.wav", clip, 30)
    assert batch("r", "t", "-o", "old.csv", "--metric", "auditory-v1").exit_code == 0
    return lambda *words: batch("r", "t", "--baseline", "old.csv", *words)


def test_pairs_that_got_worse_are_listed_worst_first(gate):
    assert gate().exit_code == gate("--tolerance", 0).exit_code == 0
    write("t/a.wav", 0, 25)
    write("t/x/b.wav", 1, 50)
    write("t/y/b.wav", 2, 10)
    result = gate()
    old, new = (
        {row["test"]: float(row["distance"]) for row in read_rows(text)}
        for text in (Path("old.csv").read_text(), result.stdout)
    )
    listed = re.findall(r"  (\S+): (\S+) -> (\S+)", result.stderr)
    assert result.exit_code == 1
    assert listed == [(n, f"{old[n]:.6g}", f"{new[n]:.6g}") for n in ("t/y/b.wav", "t/a.wav")]
    assert result.stderr.splitlines()[-1] == (
        f"Scored 3 of 3 pairs; 0 failed; mean distance {np.mean([*new.values()]):.4g}; "
        f"worst {new['t/y/b.wav']:.4g}, t/y/b.wav"
    )
    rise = new["t/y/b.wav"] - old["t/y/b.wav"]
    assert [gate("--tolerance", rise * share).exit_code for share in (0.99, 1.01)] == [1, 0]


def test_a_missing_output_fails_only_a_gate(gate, batch):
    Path("t/x/b.wav").unlink()
    assert batch("r", "t").exit_code == 0
    for result in (gate(), batch("r", "t", "--strict")):
        assert result.exit_code == 1 and re.search("failed: 1 file .*\n.*x/b.wav", result.stderr)


def test_a_build_that_made_nothing_fails_a_gate_and_keeps_the_results(gate, batch):
    shutil.rmtree("t")
    Path("t").mkdir()
    saved = Path(shutil.copy("old.csv", "new.csv")).read_bytes()
    for result in (gate(), gate("-o", "new.csv", "--resume"), batch("r", "t", "--strict")):
        assert result.exit_code == 1 and re.search("failed: 3 files .*\n.*a.wav", result.stderr)
    assert Path("new.csv").read_bytes() == saved
    assert batch("r", "t").exit_code == batch("t", "t", "--strict").exit_code == 2


def test_a_new_clip_passes_and_a_new_reference_is_mentioned(gate):
    for name in ("r/c.wav", "t/c.wav", "r/a.wav", "t/a.wav"):
        write(name, 7)
    result = gate()
    assert result.exit_code == 0
    assert "against it: t/c.wav" in result.stderr and "references: r/a.wav" in result.stderr


def test_after_moving_and_saving_in_a_spreadsheet(gate, batch, tmp_path):
    table = pd.read_csv("old.csv").iloc[::-1, :7]
    for column in ("reference", "test"):
        table[column] = "C:\\büro\\" + table[column].str.replace("/", "\\")
    table.to_csv("old.csv", sep=";", decimal=",", float_format="%.3f", encoding="utf-16")
    shutil.move("t", "build")
    Path("build/a.wav").unlink()
    write("build/a.flac", 0, 30)
    words = tmp_path / "r", "build", "--baseline", "old.csv"
    assert batch(*words).exit_code == 0
    write("build/y/b.wav", 2, 20)
    assert re.findall(r"  (\S+):", batch(*words).stderr) == ["build/y/b.wav"]


@pytest.mark.parametrize(
    ("old", "new", "matched"),
    [
        ("1/mp3/a 1/aac/a", "2/aac/a", {"2/aac/a": "1/aac/a"}),
        ("1/aac/a", "1/aac/a 1/mp3/a", {"1/aac/a": "1/aac/a"}),
        ("1/aac/a", "/ci/2/aac/a /ci/2/mp3/a", {"/ci/2/aac/a": "1/aac/a"}),
        ("a.mp3 a.ogg", "t/a.ogg", {"t/a.ogg": "a.ogg"}),
        ("t/a.mp3 t/a.ogg", "t/a.wav", {}),
        ("t/c t/x/a", "t/c t/y/a", {"t/c": "t/c"}),
    ],
)
def test_a_pair_is_never_taken_for_another(old, new, matched):
    found = _match_pairs({("r", n) for n in old.split()}, {("r", n) for n in new.split()})
    assert {now[1]: was[1] for now, was in found.items()} == matched


@pytest.mark.parametrize("words", [[], ["--metric", "auditory"]])
def test_an_upgrade_does_not_break_a_gate(gate, words):
    """The baseline was made with auditory-v1, which is no longer the default."""
    result = gate(*words)
    assert result.exit_code == 0 and read_rows(result.stdout)[0]["metric"] == "auditory-v1"


@pytest.mark.parametrize("as_released", [False, True])
def test_the_plain_metric_refuses_a_baseline_with_a_changed_parameter(gate, as_released):
    louder = make_metric("bm").set_params(cochlearbandtransformer__full_scale_db_spl=110)
    score_batch("r", "t", metric=louder, output="old.csv", overwrite=True)
    if as_released:  # Its name did not show the parameter.
        pd.read_csv("old.csv").iloc[:, :11].assign(metric="bm").to_csv("old.csv", index=False)
    for result in (gate(), gate("--metric", "bm")):
        assert result.exit_code == 2 and "the baseline again" in result.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--metric bm", "scored with 'auditory-v1', not 'bm'"),
        ("--no-align", "not 'auditory-v1 (no-align)'"),
        ("--max-delay 3", "max-delay=3"),
        ("-o old.csv --overwrite", "would replace an input"),
        ("--tolerance nan", "0 or more"),
        ("--max-distance -1", "0 or more"),
        ("--baseline pairs.csv", "is not a baseline"),
        ("--baseline absent.csv", "Cannot read"),
        ("--baseline cut.csv", "row 4: '' is not a distance"),
    ],
)
def test_what_cannot_be_compared_is_refused_before_scoring(gate, words, message):
    Path("cut.csv").write_text(Path("old.csv").read_text().rpartition("-v1")[0])
    result = gate(*words.split())
    assert (result.exit_code, result.stdout) == (2, "") and message in result.stderr


def test_the_limit_and_the_level(gate, batch):
    write("t/a.wav", 0, 10, gain=0.1)
    quiet = read_rows(batch("r", "t").stdout)[0]
    assert float(quiet["level_db"]) == pytest.approx(-20 + 10 * np.log10(1.1), abs=0.5)
    worst = float(quiet["distance"])
    assert [batch("r", "t", "--max-distance", d).exit_code for d in (worst, worst - 0.01)] == [0, 1]


def test_strict_fails_a_pair_that_was_not_lined_up(gate, batch):
    assert batch("r", "t", "--strict").exit_code == 0
    soundfile.write("r/a.wav", melody(3.0, RATE, seed=0), RATE)
    soundfile.write("t/a.wav", melody(3.0, RATE, seed=7), RATE)
    assert batch("r", "t", "--strict", "--no-align").exit_code == 0
    assert batch("r", "t").exit_code == 0
    result = batch("r", "t", "--strict")
    assert result.exit_code == 1
    assert "1 file that could not be lined up (--strict):\n  t/a.wav" in result.stderr
