"""Batches and rankings of a separator's folders, and of files with other names."""

import json
import os
import re
import shutil
import threading
from pathlib import Path

import joblib
import numpy as np
import pytest
import soundfile

import skpercept
from tests.batch.conftest import read_rows
from tests.reports.test_players import decode
from tests.sounds import melody

RATE = 16000
ANY_ORDER = ("--sources", "folder", "--any-order")


def write(path, samples):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, RATE, subtype="FLOAT")


def write_mixtures(n_mixtures, pattern="{system}/s{source}/{mixture}.wav"):
    """The system "out" swaps the sources of every other mixture, and "mix" separates nothing."""
    for mixture in range(n_mixtures):
        sources = 0.3 * np.array([melody(0.6, RATE, seed=2 * mixture + n) for n in (0, 1)])
        estimates = sources + 0.03 * sources[::-1]
        systems = {"ref": sources, "out": estimates[::-1] if mixture % 2 == 0 else estimates}
        systems["mix"] = [sources.mean(axis=0)] * 2
        for system, clips in systems.items():
            for source, clip in enumerate(clips, start=1):
                write(pattern.format(system=system, source=source, mixture=mixture), clip)


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *words: cli(*words, "--jobs", 1)


def test_rows_record_the_assignment_and_resume_after_any_row(run):
    write_mixtures(2)
    words = "batch", "ref", "out", *ANY_ORDER, "-o", "results.csv", "--resume"
    assert "warning" not in run(*words).stderr
    whole = Path("results.csv").read_text()
    rows = read_rows(whole)
    assert [list(row.values())[-3:] for row in rows] == [
        ["0", "s1", "s2"],
        ["0", "s2", "s1"],
        ["1", "s1", "s1"],
        ["1", "s2", "s2"],
    ]
    assert (rows[0]["reference"], rows[0]["test"]) == ("ref/s1/0.wav", "out/s2/0.wav")
    assert rows[0]["metric"] == "auditory-v3 (any-order sources=folder)"
    _, expected = skpercept.match_sources(
        *([f"{system}/s{source}/0.wav" for source in (1, 2)] for system in ("ref", "out"))
    )
    assert [float(row["distance"]) for row in rows[:2]] == expected.tolist()

    Path("results.csv").write_text("".join(whole.splitlines(keepends=True)[:2]))
    assert run(*words).exit_code == 0 and Path("results.csv").read_text() == whole
    # One changed file changes the gain of its whole mixture.
    write("out/s1/0.wav", 0.1 * soundfile.read("out/s1/0.wav")[0])
    assert run(*words).exit_code == 0
    new_rows = read_rows(Path("results.csv").read_text())
    is_same = [a["distance"] == b["distance"] for a, b in zip(rows, new_rows, strict=True)]
    assert is_same == [False, False, True, True]
    assert run("batch", "ref", "out", *words[-3:]).exit_code == 2


def test_a_baseline_allows_another_order_but_not_a_worse_source(run):
    write_mixtures(1)
    for system in ("out", "new", "mix"):
        rows = [f"ref/s{n}/0.wav,{system}/s{n}/0.wav" for n in (1, 2)]
        Path(f"{system}.csv").write_text("\n".join(["reference,test", *rows]))
    run("batch", "out.csv", *ANY_ORDER, "-o", "old.csv")
    shutil.copytree("out/s1", "new/s2")
    shutil.copytree("out/s2", "new/s1")
    result = run("batch", "new.csv", *ANY_ORDER, "--baseline", "old.csv")
    assert result.exit_code == 0 and "warning" not in result.stderr
    assert "2 files worse" in run("batch", "mix.csv", *ANY_ORDER, "--baseline", "old.csv").stderr
    assert run("batch", "new.csv", "--baseline", "old.csv").exit_code == 2


def test_parallel_jobs_give_the_same_rows_and_a_bad_file_fails_its_mixture(run):
    write_mixtures(3, "{system}/song{mixture}/stem{source}.wav")
    Path("out/song1/stem2.wav").write_text("damaged")
    options = {"sources": "file", "any_order": True}
    rows = skpercept.score_batch("ref", "out", **options)
    with joblib.parallel_config(backend="threading"):
        assert skpercept.score_batch("ref", "out", n_jobs=2, **options) == rows
    assert [row.mixture for row in rows if row.error] == ["song1", "song1"]


def test_a_mixture_is_one_clip_of_a_ranking(run):
    write_mixtures(5)
    write("ref/mix_clean/0.wav", melody(0.6, RATE))
    result = run("rank", "ref", "mix", "out", *ANY_ORDER, "--json", "-o", "results.csv")
    ranking = json.loads(result.stdout)
    first = ranking["systems"][0]
    assert (ranking["best"], first["n_clips"], ranking["left_out"]) == ("out", 5, {})
    assert "mix_clean/0.wav" in result.stderr
    rows = [row for row in read_rows(Path("results.csv").read_text()) if "out/" in row["test"]]
    assert first["distance"] == pytest.approx(np.mean([float(row["distance"]) for row in rows]))
    values = [float(row["distance"]) for row in rows if row["reference_source"] == "s2"]
    expected = {"mean": np.mean(values), "median": np.median(values), "n_mixtures": 5}
    assert first["sources"]["s2"] == pytest.approx(expected)


def test_systems_that_lack_different_sources_of_a_mixture_are_not_compared_on_it(run):
    write_mixtures(2)
    Path("out/s1/1.wav").unlink()
    Path("mix/s2/1.wav").unlink()
    ranking = json.loads(run("rank", "ref", "out", "mix", *ANY_ORDER[:2], "--json").stdout)
    assert ranking["left_out"] == {"1": ["out", "mix"]}


@pytest.mark.parametrize(
    ("pattern", "layout", "inputs"),
    [
        ("{system}/s{source}/{mixture}.wav", "folder", ["mix_both/0", "noise/0"]),
        ("{system}/{mixture}/s{source}.wav", "file", ["0/mixture", "1/mixture"]),
    ],
)
def test_the_mixture_needs_no_estimate_but_each_source_does(run, pattern, layout, inputs):
    write_mixtures(2, pattern)
    for name in inputs:
        write(f"ref/{name}.wav", melody(0.6, RATE))
    options = "--sources", layout, "--any-order"
    result = run("batch", "ref", "out", *options, "--strict")
    assert result.exit_code == 0 and result.stderr.count("warning") == 1

    # The sources of mixture 0 are swapped, so the file that remains is not the estimate of s1.
    for side in ("out", "ref"):
        missing = Path(pattern.format(system=side, source=2, mixture=0))
        missing.rename("hidden")
        result = run("batch", "ref", "out", *options)
        errors = {row["mixture"]: row["error"] for row in read_rows(result.stdout)}
        assert result.exit_code == 1 and "one estimate for each" in errors["0"] and not errors["1"]
        assert list(
            json.loads(run("rank", "ref", "out", *options, "--json").stdout)["left_out"]
        ) == ["0"]
        assert (
            "1 file with no partner" in run("batch", "ref", "out", *options[:2], "--strict").stderr
        )
        Path("hidden").rename(missing)


def test_a_separator_that_wrote_nothing_fails_a_strict_check(run):
    write_mixtures(1)
    write("ref/mix_clean/0.wav", melody(0.6, RATE))
    Path("empty").mkdir()
    words = "batch", "ref", "empty", "--sources", "folder", "--strict"
    result = run(*words, "--summary", "summary.md")
    assert result.exit_code == 1 and "failed: 2 files with no partner" in result.stderr
    assert Path("summary.md").read_text().startswith("### Audio check: failed")
    # With only the mixture left, no file needs an estimate. That is wrong use, and not a pass.
    for source in ("s1", "s2"):
        shutil.rmtree(f"ref/{source}")
    assert run(*words).exit_code == 2


def test_the_report_shows_the_distances_of_the_ranking(run):
    write_mixtures(1)
    ranking = skpercept.rank("ref", ["out"], sources="folder", any_order=True)
    ranking.write_report("page.html")
    worst = max(summary.mean for summary in ranking.sources["out"].values())
    assert f"Distance {worst:#.3g}" in Path("page.html").read_text()
    assert "out: s2" in str(ranking)


@pytest.mark.parametrize(("match_level", "expected_db"), [(True, -20), (False, -40)])
def test_the_report_plays_a_source_with_its_mixtures_gain(run, match_level, expected_db):
    # All estimates are 20 dB too quiet, and the faint second source is 20 dB lower still.
    for source, gain, error in ((1, 0.3, 0.1), (2, 0.03, 0.01)):
        write(f"ref/s{source}/a.wav", gain * melody(0.6, RATE, seed=source))
        write(f"out/s{source}/a.wav", error * gain * melody(0.6, RATE, seed=source))
    skpercept.rank("ref", ["out"], sources="folder", match_level=match_level).write_report("a.html")
    urls = re.findall(r"data:audio/flac;base64,[\w+/=]+", Path("a.html").read_text())
    reference, test = (decode(url)[0] for url in urls)
    assert 20 * np.log10(test.std() / reference.std()) == pytest.approx(expected_db, abs=0.3)


@pytest.mark.parametrize(
    ("pattern", "options", "advice"),
    [
        ("{system}/s{source}/{mixture}.wav", (), "add --sources folder --any-order"),
        ("{system}/{mixture}/s{source}.wav", (), "add --sources file --any-order"),
        ("{system}/s{source}/{mixture}.wav", ANY_ORDER[:2], "add --any-order"),
        ("{system}/s{source}/{mixture}.wav", ("-m", "bm", "--no-align"), "--any-order"),
    ],
)
def test_swapped_sources_are_named_but_a_copy_of_the_mixture_is_not(run, pattern, options, advice):
    write_mixtures(2, pattern)
    result = run("rank", "ref", "out", "mix", *options)
    assert "seem to be swapped: out/" in result.stdout and advice in result.stdout
    assert "swapped: mix/" not in result.stdout


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--any-order"], "needs --sources"),
        (["--sources", "stems"], "must be 'folder'"),
        (["--sources", "file"], "No mixture has more than one source"),
    ],
)
def test_wrong_options_are_refused(run, options, message):
    write_mixtures(1)
    result = run("batch", "ref", "out", *options)
    assert result.exit_code == 2 and message in result.stderr


@pytest.mark.parametrize("command", ["batch", "rank"])
def test_a_pattern_that_leaves_out_the_source_is_not_blamed_on_the_layout(run, command):
    write_mixtures(1)
    for source in (1, 2):
        Path(f"out/s{source}/0.wav").rename(f"out/s{source}/0_est.wav")
    result = run(command, "ref", "out", *ANY_ORDER, "--pair-by", r"/(\d)")
    assert result.exit_code == 1
    assert "ref/s1/0.wav and ref/s2/0.wav could each be the reference" in result.stderr


def test_a_source_may_be_repeated_but_not_under_another_spelling(run):
    write_mixtures(1)
    pairs = [(f"ref/s{n}/0.wav", f"mix/s{n}/0.wav") for n in (1, 2)]
    rows = skpercept.score_batch([*pairs, pairs[0]], sources="folder")
    assert rows[2] == rows[0] and rows[0].error is None
    with pytest.raises(ValueError, match="are the same source of one mixture"):
        skpercept.score_batch([*pairs, ("./ref/s1/0.wav", "mix/s1/0.wav")], sources="folder")


def test_other_names_are_paired_and_found_in_a_baseline(run):
    for number in (1, 2):
        sound = melody(0.6, RATE, seed=number)
        write(f"ref/clean_id_{number}.wav", sound)
        write(f"old/fan{3 - number}_id_{number}.wav", sound.clip(-0.2 * number, 0.2))
        write(f"new/rain{number}_id_{number}.wav", sound.clip(-0.2 * number, 0.2))
    pair_by = "--pair-by", r"id_(\d+)"
    assert "--pair-by" in run("batch", "ref", "old").stderr
    assert run("batch", "ref", "old", *pair_by, "-o", "old.csv").exit_code == 0
    result = run("batch", "ref", "new", *pair_by, "--baseline", "old.csv")
    assert result.exit_code == 0 and "warning" not in result.stderr
    assert len(skpercept.rank("ref", ["old"], pair_by=pair_by[1]).clips) == 2
    assert "needs no pairing" in run("batch", "old.csv", *pair_by).stderr

    for system in ("ref", "new"):
        lines = [f"utt{path.stem[-1]} {path}" for path in Path(system).glob("*.wav")]
        Path(system, "wav.scp").write_text("\n".join(lines))
    assert run("batch", "ref/wav.scp", "new/wav.scp", "--baseline", "old.csv").exit_code == 0
    assert skpercept.rank("ref/wav.scp", ["new/wav.scp"]).clips == ["utt1", "utt2"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
@pytest.mark.parametrize("options", [(), ANY_ORDER[:2]])
def test_the_swap_check_and_the_report_do_not_wait_for_a_pipe_that_was_read(run, options):
    write_mixtures(1)
    expected = json.loads(run("rank", "ref", "out", *options, "--json").stdout)["systems"]
    pipe = Path("out/s1/0.wav").absolute()
    content = pipe.read_bytes()
    pipe.unlink()
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_bytes, args=[content], daemon=True).start()
    words, results = ("rank", "ref", "out", *options, "--json", "--report", "page.html"), []
    command = threading.Thread(target=lambda: results.append(run(*words)), daemon=True)
    command.start()
    command.join(timeout=120)  # So that a command which waits fails, and does not stop the tests.
    (result,) = results
    assert json.loads(result.stdout)["systems"] == expected
    assert "is a pipe, and cannot be read again" in result.stderr and Path("page.html").exists()
