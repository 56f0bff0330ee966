import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import soundfile
from markdown_it import MarkdownIt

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
    assert gate().stderr.splitlines()[-1] == "passed: no check failed."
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
    assert result.stderr.splitlines()[-2:] == [
        f"Scored 3 of 3 pairs; mean distance {np.mean([*new.values()]):.4g}; "
        f"worst {new['t/y/b.wav']:.4g}, t/y/b.wav",
        "failed: this build did not pass. The reasons are above.",
    ]
    rise = new["t/y/b.wav"] - old["t/y/b.wav"]
    assert [gate("--tolerance", rise * share).exit_code for share in (0.99, 1.01)] == [1, 0]


def test_a_pair_that_cannot_be_scored_gets_a_verdict_only_from_a_gate(gate, batch):
    Path("t/a.wav").write_text("not audio")
    *_, totals, verdict = batch("r", "t", "--max-distance", 1000).stderr.splitlines()
    assert totals.startswith("Scored 2 of 3 pairs; 1 could not be scored; mean distance ")
    assert verdict == "failed: this build did not pass. The reasons are above."
    assert batch("r", "t").stderr.splitlines()[-1] == totals


def test_percentages_and_the_mean(gate):
    table = pd.read_csv("old.csv")
    now = table["distance"].to_numpy()
    old = now / [1.2, 1, 0.95]  # The first file is now 20% worse, and the last 5% better.
    table.assign(distance=old).to_csv("old.csv", index=False)
    assert [gate("--tolerance", limit).exit_code for limit in ("19.9%", "20.1%")] == [1, 0]
    rise = now.mean() - old.mean()
    for share, status in ((0.99, 1), (1.01, 0)):
        for limit in (share * rise, f"{100 * share * rise / old.mean()}%"):
            assert gate("--tolerance", "inf", "--mean-tolerance", limit).exit_code == status
    # One tolerance does not turn another off.
    result = gate("--mean-tolerance", "50%", "--level-tolerance", 1)
    assert result.exit_code == 1 and "limits only the mean" in result.stderr

    write("r/new.wav", 5)
    write("t/new.wav", 5, 0)  # A new clip has no old score, and so is left out of both means.
    assert gate("--tolerance", "inf", "--mean-tolerance", 1.01 * rise).exit_code == 0


def test_a_changed_level_or_delay_fails_in_both_directions(gate, batch):
    sound = soundfile.read("t/a.wav")[0]
    soundfile.write("t/a.wav", np.append(np.zeros(160), sound / 2), RATE, "FLOAT")  # 10 ms, -6 dB
    for direction in ("later and quieter", "earlier and louder"):
        assert gate().exit_code == 0, direction
        assert gate("--level-tolerance", 6.1, "--delay-tolerance", 10).exit_code == 0
        result = gate("--level-tolerance", 5.9, "--delay-tolerance", 9.9)
        assert result.exit_code == 1
        assert re.findall(r"1 file whose (\w+).*\n  t/a.wav", result.stderr) == ["level", "delay"]
        batch("r", "t", "-o", "old.csv", "--overwrite", "--metric", "auditory-v1")
        soundfile.write("t/a.wav", sound, RATE)
    write("t/a.wav", 0, gain=0)
    assert "-> silent" in gate("--level-tolerance", 100, "--tolerance", "inf").stderr


def append_noise(name):
    noise = np.random.default_rng(0).uniform(-0.9, 0.9, RATE // 2)
    soundfile.write(
        name, np.concatenate([soundfile.read(name)[0], np.zeros(RATE // 10), noise]), RATE
    )


def test_strict_fails_a_kind_of_finding_that_the_row_did_not_have(gate, batch):
    append_noise("t/a.wav")
    assert gate().exit_code == batch("r", "t", "--strict").exit_code == 0
    assert gate("--strict", "-o", "new.csv").exit_code == 1
    assert gate("--strict", "-o", "new.csv", "--resume").exit_code == 1
    assert gate("--strict", "--baseline", "new.csv").exit_code == 0
    append_noise("t/x/b.wav")
    result = gate("--strict", "--baseline", "new.csv")
    assert (
        result.exit_code == 1 and "(--strict):\n  t/x/b.wav: extra-sound\nScored" in result.stderr
    )

    pd.read_csv("old.csv").iloc[:, :11].to_csv("old.csv", index=False)
    result = gate("--strict")
    assert result.exit_code == 0 and result.stderr.count("has no findings saved") == 1


def read_summary():
    """The heading, and the table's rows as a Markdown renderer shows them."""
    page = MarkdownIt().enable("table").render(Path("summary.md").read_text("utf-8"))
    root = ElementTree.fromstring(f"<body>{page}</body>")
    assert not {"a", "img", "em", "b"} & {element.tag for element in root.iter()}
    header, *rows = (["".join(cell.itertext()) for cell in row] for row in root.iter("tr"))
    return root[0].text, [dict(zip(header, row, strict=True)) for row in rows]


def test_the_summary_has_the_verdict_and_the_worst_files_first(gate, batch):
    assert gate("--summary", "summary.md").exit_code == 0
    assert read_summary()[0].endswith("passed")
    write("t/x/b.wav", 1, 10)
    append_noise("t/x/b.wav")
    Path("t/y/b.wav").write_text("not audio")
    result = gate("--summary", "summary.md", "--strict")
    heading, (unread, worse, same) = read_summary()
    old, new = read_rows(Path("old.csv").read_text())[1], read_rows(result.stdout)[1]
    assert heading.endswith("failed") and unread["Failed checks"] == "no score"
    assert (worse["Worst files"], worse["Findings"]) == ("t/x/b.wav", "extra-sound")
    assert float(worse["Old distance"]) == pytest.approx(float(old["distance"]), rel=1e-3)
    assert float(worse["Distance"]) == pytest.approx(float(new["distance"]), rel=1e-3)
    assert (same["Change"], same["Failed checks"]) == ("+0.0%", "")

    rows = read_rows(batch("r", "t", "--summary", "summary.md").stdout)
    assert read_summary()[1][1].get("Cause", "") == rows[1]["cause"]


def test_file_names_stay_text_in_a_summary(batch):
    names = ["a|b", "a\\|b", "`*a*`", "<b>a</b>", "![a](b)", "_a_ &amp; @b", "www.a.org", "é\\"]
    pairs = pd.DataFrame({"reference": "ref0.wav", "test": names})
    pairs.to_csv("names.csv", index=False)
    shown = [row["test"] for row in read_rows(batch("names.csv", "--summary", "summary.md").stdout)]
    assert [row["Worst files"] for row in read_summary()[1]] == shown


def test_a_missing_output_fails_only_a_gate(gate, batch):
    Path("t/x/b.wav").unlink()
    assert batch("r", "t").exit_code == 0
    for result in (gate(), batch("r", "t", "--strict")):
        assert result.exit_code == 1 and re.search("failed: 1 file .*\n.*x/b.wav", result.stderr)


def test_a_build_that_made_nothing_fails_a_gate_and_keeps_the_results(gate, batch):
    shutil.rmtree("t")
    Path("t").mkdir()
    saved = Path(shutil.copy("old.csv", "new.csv")).read_bytes()
    for result in (
        gate(),
        gate("-o", "new.csv", "--resume", "--summary", "summary.md"),
        batch("r", "t", "--strict"),
    ):
        assert result.exit_code == 1 and re.search("failed: 3 files .*\n.*a.wav", result.stderr)
    assert Path("new.csv").read_bytes() == saved
    assert [row["Failed checks"] for row in read_summary()[1]] == ["missing"] * 3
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
        ("--mean-tolerance 3%%", "a number or a percentage"),
        ("--delay-tolerance -1", "0 or more"),
        ("--summary old.csv", "name of a Markdown file"),
        ("--summary out -o out", "would replace an input or another file"),
        ("--baseline first.csv --level-tolerance 1", "needs the column 'level_db'"),
        ("--baseline pairs.csv", "is not a baseline"),
        ("--baseline absent.csv", "Cannot read"),
        ("--baseline cut.csv", "row 4: '' is not a distance"),
    ],
)
def test_what_cannot_be_compared_is_refused_before_scoring(gate, words, message):
    Path("cut.csv").write_text(Path("old.csv").read_text().rpartition("-v1")[0])
    pd.read_csv("old.csv").iloc[:, :7].to_csv("first.csv", index=False)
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


def test_a_saved_score_does_not_hide_a_missing_file_from_a_strict_check(gate, batch):
    words = "old.csv", "-o", "new.csv", "--resume", "--metric", "auditory-v1"
    assert batch(*words, "--strict").exit_code == 0
    saved = Path("new.csv").read_text()
    Path("t/a.wav").unlink()
    assert batch(*words).exit_code == 0
    result = batch(*words, "--strict")
    assert (
        result.exit_code == 1 and "1 file with no partner (--strict):\n  t/a.wav" in result.stderr
    )
    assert Path("new.csv").read_text() == saved
