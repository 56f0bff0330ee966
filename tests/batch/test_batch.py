"""The command and `score_batch`, on real audio."""

import os
import shutil
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import soundfile

import skpercept
from skpercept import AudioWarning, score_batch
from skpercept._scoring.analysis import Analyser
from tests.batch.conftest import RATE, read_rows
from tests.sounds import melody


def test_rows_equal_compare_and_a_bad_pair_spoils_no_other(batch, cli, pairs_table):
    result = batch("pairs.csv")
    rows = read_rows(result.stdout)
    assert result.exit_code == 1
    assert ",".join(rows[0]) == (
        "reference,test,metric,distance,similarity,delay_ms,error,level_db,rating,fingerprint,"
        "alignment,cause,findings,mixture,reference_source,test_source"
    )
    assert [f"{r['reference']},{r['test']}" for r in rows] == pairs_table.read_text().split()[1:]
    bad = rows.pop(2)
    assert bad["distance"] == "" and "test0_10.wav" in bad["error"]
    for row in rows:
        with warnings.catch_warnings(action="ignore"):
            alone = skpercept.compare(row["reference"], row["test"])
        assert (row["metric"], row["error"], row["alignment"]) == (
            alone.metric,
            "",
            alone.alignment,
        )
        for field in ("distance", "similarity", "delay_ms", "level_db"):
            assert float(row[field]) == pytest.approx(getattr(alone, field), rel=1e-5)

    parallel = cli("batch", "pairs.csv", "--jobs", 2)
    assert parallel.stdout == result.stdout
    assert "warning: test1_20.wav against ref1.wav" in parallel.stderr
    assert "error: test0_10.wav against ref0.wav" in parallel.stderr


@pytest.mark.filterwarnings("ignore::skpercept.AudioWarning")
def test_python_takes_tables_lists_and_frames(pairs_table, monkeypatch):
    monkeypatch.chdir(pairs_table.parent)
    with pytest.warns(AudioWarning, match="test1_20.wav against ref1.wav"):
        rows = score_batch(pairs_table, metric="bm")
    frame = pd.read_csv(pairs_table)
    assert score_batch(frame, metric="bm") == rows
    assert score_batch(frame[["test", "reference"]], metric="bm") == rows
    assert score_batch(frame.to_numpy().tolist(), metric="bm") == rows
    assert pd.DataFrame(rows)["similarity"].isna().all()
    with pytest.raises(ValueError, match="Pair 0 is not two paths"):
        score_batch(["ref0.wav", "ref1.wav"])


def test_warnings_are_summed_up_by_kind_also_for_resumed_rows(batch):
    soundfile.write("two.wav", np.column_stack([melody(1.0, RATE), melody(1.0, RATE, 1)]), RATE)
    pairs = [("ref1.wav", "test1_20.wav")] * 7 + [("two.wav", "ref0.wav"), ("ref0.wav",) * 2]
    for is_resumed in (False, True):
        with pytest.warns(AudioWarning) as caught:
            rows = score_batch(pairs, output="out.csv", resume=True)
        short, channels = (str(warning.message) for warning in caught)
        assert short.startswith("7 pairs have the finding 'missing-sound': test1_20.wav, ")
        assert ("is missing 0.50 s" in short) == ("--channel" in channels) == (not is_resumed)
        assert [row.findings for row in rows[-3:]] == [("missing-sound",), ("channels",), ()]


def test_one_channel_and_one_fixed_delay(batch):
    sounds = [soundfile.read(name)[0] for name in ("ref1.wav", "ref0.wav")]
    soundfile.write("two.wav", np.column_stack(sounds), RATE)
    Path("two.csv").write_text("reference,test\ntwo.wav,ref0.wav\n")
    (row,) = score_batch("two.csv", output="old.csv", channel=2, follow_drift=False)
    assert (row.distance, row.findings) == (0, ()) and "no-follow-drift" in row.metric
    for words in (["--baseline", "old.csv"], ["-o", "old.csv", "--resume"]):
        assert batch("two.csv", *words, "--channel", 2, "--no-follow-drift").exit_code == 0
        assert batch("two.csv", *words, "--channel", 1, "--no-follow-drift").exit_code == 2
        assert batch("two.csv", *words, "--channel", 2).exit_code == 2


@pytest.mark.parametrize("blank", [None, float("nan"), pd.NA, ""])
def test_a_blank_path_gets_an_error_row(batch, blank):
    pairs = [("ref0.wav", blank), (blank, blank), ("ref0.wav", "ref0.wav")]
    frame = pd.DataFrame(pairs, columns=["reference", "test"])
    for source in (pairs, frame, frame.to_numpy()):
        assert [row.error for row in score_batch(source, output="out.csv", resume=True)] == [
            "Pair 0 names no test file",
            "Pair 1 names no reference file",
            None,
        ]


@pytest.mark.skipif(sys.platform != "linux", reason="Linux's names")
def test_any_file_name_is_scored_and_resumed(batch, tmp_path):
    names = ["=1+1.wav", 'a,"b"\r\n.wav', os.fsdecode(b"caf\xe9.wav")]
    for folder, source in (("=r", "ref0.wav"), ("t", "test0_20.wav")):
        (tmp_path / folder).mkdir()
        for name in names:
            shutil.copy(source, tmp_path / folder / name)
    shutil.copy("ref0.wav", os.fsdecode(b"t/alon\xe9.wav"))
    result = batch("=r", "t", "-o", "out.csv")
    whole = (tmp_path / "out.csv").read_bytes()
    rows = read_rows(whole.decode())
    assert result.exit_code == 0 and "t/alon\\xe9.wav has no reference" in result.stderr
    assert [row["reference"][4:] for row in rows] == [*names[:2], "caf\\xe9.wav"]
    assert all(row["reference"].startswith("'=r/") for row in rows)
    assert len({float(row["distance"]) for row in rows}) == 1
    assert batch("=r", "t", "-o", "out.csv", "--resume").exit_code == 0
    assert (tmp_path / "out.csv").read_bytes() == whole


def test_neighbouring_tests_share_one_reading_of_their_reference(batch, monkeypatch):
    opened, open_clip = [], Analyser.open

    def counting(analyser, clip, *more):
        opened.append(Path(clip).name)
        return open_clip(analyser, clip, *more)

    monkeypatch.setattr(Analyser, "open", counting)
    batch("pairs.csv")
    assert [name for name in opened if name.startswith("ref")] == ["ref0.wav", "ref1.wav"]


@pytest.mark.slow
def test_a_refitted_model_gives_ratings_on_its_listeners_scale(batch, cli, tmp_path):
    lines = [
        f"ref{clip}.wav,test{clip}_{snr_db}.wav,{snr_db / 7}\n"
        for clip, snr_db in ((0, 30), (0, 20), (1, 30), (1, 10))
    ]
    (tmp_path / "mos.csv").write_text("reference,test,mos\n" + "".join(lines))
    assert cli("train", "mos.csv", "-o", "model.json").exit_code == 0
    ratings = [row.rating for row in score_batch("mos.csv", metric="model.json")]
    assert ratings == pytest.approx([30 / 7, 20 / 7, 30 / 7, 10 / 7], abs=0.7)
    assert score_batch("mos.csv")[0].rating is None


@pytest.mark.slow
def test_a_batch_needs_no_scikit_learn(batch):
    script = "import skpercept, sys; skpercept.score_batch('pairs.csv'); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-Wignore", "-c", script], text=True).split()
    assert "skpercept.batch" in loaded and "sklearn" not in loaded


def test_a_row_without_a_file_gets_an_error(batch, tmp_path):
    (tmp_path / "gap.csv").write_text("reference,test\nref0.wav,\nref0.wav,ref0.wav\n")
    rows = read_rows(batch("gap.csv").stdout)
    assert [(row["distance"], row["error"][:5]) for row in rows] == [("", "Row 2"), ("0.0", "")]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("pairs.csv", "out.csv exists"),
        ("absent.csv --overwrite", "Cannot read the table"),
        ("pairs.csv --overwrite --metric nonsense", "nonsense"),
        ("pairs.csv --overwrite --metric linear", "linear"),
        ("pairs.csv --overwrite --resume", "not both"),
        ("out.csv --overwrite", "would replace an input"),
        ("pairs.csv --resume --metric euclidean", "scored with 'bm', not 'euclidean'"),
        ("pairs.csv --resume --no-align", "not 'bm (no-align)'"),
        ("pairs.csv --resume --no-match-level", "not 'bm (no-match-level)'"),
        ("later.csv --resume", "row 2 is test0_30.wav against ref0.wav"),
        ("short.csv --resume", "row 3 is test0_20.wav against ref0.wav"),
        ("other/pairs.csv --resume", "the metric or the audio has changed"),
    ],
)
def test_saved_results_are_not_lost_or_mixed(batch, pairs_table, tmp_path, words, message):
    header, *lines = pairs_table.read_text().splitlines(keepends=True)
    (tmp_path / "later.csv").write_text("".join([header, *lines[1:]]))
    (tmp_path / "short.csv").write_text(header + lines[0])
    shutil.copytree(tmp_path, tmp_path / "other")
    shutil.copy("ref1.wav", "other/ref0.wav")
    batch("pairs.csv", "-o", "out.csv", "--metric", "bm")
    saved = b"".join((tmp_path / "out.csv").read_bytes().splitlines(keepends=True)[:4])[:-9]
    (tmp_path / "out.csv").write_bytes(saved)

    result = batch("-o", "out.csv", "--metric", "bm", *words.split())
    assert result.exit_code == 2 and message in result.stderr
    assert (tmp_path / "out.csv").read_bytes() == saved


def test_overwrite_replaces_and_resume_remembers_failures(batch, tmp_path):
    (tmp_path / "out.csv").write_text("old\n" * 1000)
    batch("pairs.csv", "-o", "out.csv", "--overwrite")
    assert (tmp_path / "out.csv").read_text() == batch("pairs.csv").stdout
    assert batch("pairs.csv", "-o", "out.csv", "--resume").exit_code == 1
    assert batch("pairs.csv", "--resume").exit_code == 2


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="POSIX signals")
@pytest.mark.parametrize("how", ["Ctrl-C", "kill"])
def test_resume_after_a_real_interruption(batch, pairs_table, tmp_path, how):
    header, *lines = pairs_table.read_text().splitlines(keepends=True)
    (tmp_path / "long.csv").write_text(header + "".join(lines) * 5000)
    output = tmp_path / "out.csv"
    process = subprocess.Popen(
        [sys.executable, "-m", "skpercept", "batch", "long.csv", "-o", "out.csv", "-j", "2"],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test runner in the background may ignore SIGINT, and would hand that down.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while process.poll() is None and not (output.exists() and output.stat().st_size):
            time.sleep(0.01)
        workers = psutil.Process(process.pid).children()
        if how == "kill":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGINT)
        # This returns only when the workers, which share the pipe, have ended too.
        _, errors = process.communicate(timeout=60)
    finally:
        process.kill()
    assert len(workers) >= 2
    if how == "Ctrl-C":
        assert process.returncode == 130 and "--resume continues" in errors

    n_repeats = output.read_text().count("\n") // len(lines) + 2
    (tmp_path / "long.csv").write_text(header + "".join(lines) * n_repeats)
    assert batch("long.csv", "-o", "out.csv", "--resume").exit_code == 1
    assert output.read_text() == batch("long.csv").stdout
