"""Resuming after files have changed, and from the first format."""

import csv
import os
import shutil
import stat
import time
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy.io import wavfile

import skpercept
from skpercept.batch import _parallel
from tests.batch.conftest import read_rows
from tests.sounds import melody, noisy


@pytest.fixture
def scored(monkeypatch):
    """The tests that are scored, in order."""
    names, score_pair = [], _parallel.score_pair
    monkeypatch.setattr(
        _parallel, "score_pair", lambda by, pair: names.append(pair.test) or score_pair(by, pair)
    )
    return names


def keep_rows(n_rows, n_columns=None):
    rows = list(csv.reader(Path("out.csv").read_text().splitlines()))
    with Path("out.csv").open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(r[:n_columns] for r in rows[: n_rows + 1])


def replace_unseen(name, source):
    """With the same size and the same date."""
    before = Path(name).stat()
    time.sleep(0.02)  # File times are coarse.
    shutil.copy(source, name)
    os.utime(name, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert Path(name).stat().st_size == before.st_size


@pytest.mark.parametrize("n_columns", [None, 7])
@pytest.mark.parametrize(
    "name",
    [
        "test0_30.wav",
        pytest.param("test0_20.wav", marks=pytest.mark.slow),
        pytest.param("test1_30.wav", marks=pytest.mark.slow),
        pytest.param("ref0.wav", marks=pytest.mark.slow),
    ],
)
def test_a_replaced_file_is_scored_again(batch, name, n_columns):
    batch("pairs.csv", "-o", "out.csv")
    keep_rows(5, n_columns)
    replace_unseen(name, "test1_10.wav")
    result = batch("pairs.csv", "-o", "out.csv", "--resume")
    assert "scoring again" in result.stderr
    resumed, fresh = read_rows(Path("out.csv").read_text()), read_rows(batch("pairs.csv").stdout)
    for column in list(fresh[0])[:n_columns]:
        assert [row[column] for row in resumed] == [row[column] for row in fresh]


def test_only_what_changed_is_scored_besides_two_spot_checks(batch, scored):
    batch("pairs.csv", "-o", "out.csv")
    shutil.copy("ref0.wav", "test0_10.wav")  # It was missing.
    Path("test0_20.wav").touch()
    Path("test1_30.wav").unlink()
    scored.clear()
    result = batch("pairs.csv", "-o", "out.csv", "--resume")
    assert scored == ["test0_30.wav", "test1_10.wav", "test0_10.wav"]
    assert result.exit_code == 0 and "lost a file: test1_30.wav" in result.stderr
    checksum = f"{zlib.crc32(Path('ref0.wav').read_bytes()):08x}"
    assert read_rows(Path("out.csv").read_text())[2]["fingerprint"] == f"{checksum}-{checksum}"


def test_an_interruption_while_scoring_again_loses_nothing(batch, monkeypatch):
    batch("pairs.csv", "-o", "out.csv")
    keep_rows(6, 7)
    for name in ("test0_20.wav", "test1_30.wav"):
        replace_unseen(name, "test1_10.wav")
    score_pair = _parallel.score_pair

    def interrupted(scorer, pair):
        if pair.test == "test1_30.wav":
            raise KeyboardInterrupt
        return score_pair(scorer, pair)

    with monkeypatch.context() as patch:
        patch.setattr(_parallel, "score_pair", interrupted)
        assert batch("pairs.csv", "-o", "out.csv", "--resume").exit_code == 130
    assert len(read_rows(Path("out.csv").read_text())) == 6
    assert "changed: test1_30.wav\n" in batch("pairs.csv", "-o", "out.csv", "--resume").stderr


@pytest.mark.parametrize(
    ("saved_lines", "n_columns"), [([1, 4], None), ([5, 0, 3], None), ([4, 1], 11)]
)
def test_pairs_can_be_added_anywhere(batch, scored, saved_lines, n_columns):
    whole = batch("pairs.csv").stdout
    header, *lines = Path("pairs.csv").read_text().splitlines(keepends=True)
    Path("fewer.csv").write_text("".join([header, *(lines[i] for i in saved_lines)]))
    batch("fewer.csv", "-o", "out.csv")
    keep_rows(len(saved_lines), n_columns)
    scored.clear()
    result = batch("pairs.csv", "-o", "out.csv", "--resume", "--strict")
    assert Path("out.csv").read_text() == whole
    assert "test1_20.wav" in result.stderr  # Its finding is reported, whether it is old or new.
    if n_columns is None:  # Two saved pairs are spot checks.
        assert len(scored) == 2 + len(lines) - len(saved_lines)


def test_a_kill_among_added_pairs_loses_no_row(batch, monkeypatch):
    batch("pairs.csv", "-o", "out.csv")
    whole = Path("out.csv").read_text()
    header, *rows = whole.splitlines(keepends=True)
    Path("out.csv").write_text(header + rows[1] + rows[5] + rows[0][:20])
    score_pair, on_disk = _parallel.score_pair, []

    def interrupted(scorer, pair):
        if pair.test == "test1_30.wav":
            on_disk.append(Path("out.csv").read_text())  # This is what a kill would leave.
            raise KeyboardInterrupt
        return score_pair(scorer, pair)

    with monkeypatch.context() as patch:
        patch.setattr(_parallel, "score_pair", interrupted)
        assert batch("pairs.csv", "-o", "out.csv", "--resume").exit_code == 130
    for left in (on_disk[0], Path("out.csv").read_text()):
        assert sorted(left.splitlines(keepends=True)) == sorted([header, *rows[:3], rows[5]])
        Path("out.csv").write_text(left)
        batch("pairs.csv", "-o", "out.csv", "--resume")
        assert Path("out.csv").read_text() == whole


def test_the_first_format_keeps_its_scores_and_gains_the_columns(batch, scored):
    whole = read_rows(batch("pairs.csv").stdout)
    batch("pairs.csv", "-o", "out.csv")
    keep_rows(4, 7)
    scored.clear()
    batch("pairs.csv", "-o", "out.csv", "--resume")
    assert "test0_20.wav" not in scored
    blank = {"level_db": "", "alignment": "", "cause": "", "findings": "unknown"}
    migrated = [row if row["error"] else row | blank for row in whole[:4]]
    assert read_rows(Path("out.csv").read_text()) == migrated + whole[4:]
    batch("pairs.csv", "-o", "out.csv", "--resume", "--strict")  # This needs the alignment.
    assert read_rows(Path("out.csv").read_text()) == whole


def record_metric_as(name):
    rows = list(csv.reader(Path("out.csv").read_text().splitlines()))
    for row in rows[1:]:
        row[2] = name
    with Path("out.csv").open("w", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(rows)


@pytest.mark.parametrize("as_released", [False, True])
def test_a_model_that_was_trained_again_is_refused(batch, as_released):
    skpercept.save_metric(skpercept.make_metric("bm"), "model.json")
    batch("pairs.csv", "-o", "out.csv", "--metric", "model.json")
    if as_released:  # Only the file's name was recorded, so only the scores show the change.
        record_metric_as("model.json")
    saved = Path("out.csv").read_bytes()
    skpercept.save_metric(skpercept.make_metric("euclidean"), "model.json")
    for words in (["-o", "out.csv", "--resume"], ["--baseline", "out.csv"]):
        result = batch("pairs.csv", "--metric", "model.json", *words)
        assert result.exit_code == 2 and "out.csv" in result.stderr.splitlines()[-1]
        assert "scores" in result.stderr or not as_released
    assert Path("out.csv").read_bytes() == saved


def test_a_file_with_an_earlier_name_for_the_model_ends_with_one_name(batch):
    skpercept.save_metric(skpercept.make_metric("bm"), "model.json")
    words = "pairs.csv", "--metric", "model.json", "--no-align"
    batch(*words, "-o", "out.csv")
    whole = Path("out.csv").read_text()
    record_metric_as("models/model.json (no-align)")
    lines = batch(*words, "--baseline", "out.csv").stderr.splitlines()
    # One test file is missing, which fails the build, but no check against the baseline fails.
    assert [line for line in lines if "failed:" in line] == [
        "failed: this build did not pass. The reasons are above."
    ]
    keep_rows(5)
    Path("test0_20.wav").unlink()  # Its row cannot be scored again, but is renamed too.
    batch(*words, "-o", "out.csv", "--resume")
    assert Path("out.csv").read_text() == whole


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions")
def test_a_results_file_follows_the_umask_and_then_keeps_its_mode(batch):
    def mode_after(*words):
        batch("pairs.csv", "-o", "out.csv", *words)
        return stat.S_IMODE(Path("out.csv").stat().st_mode)

    earlier_umask = os.umask(0o027)
    try:
        assert mode_after() == 0o640
        Path("out.csv").chmod(0o604)
        assert mode_after("--overwrite") == 0o604
        keep_rows(2, 7)  # Resuming this writes the whole file again.
        assert mode_after("--resume") == 0o604
    finally:
        os.umask(earlier_umask)


@pytest.mark.parametrize("words", [[], ["--metric", "auditory"]])
def test_a_batch_goes_on_with_its_version_when_the_default_moves(batch, words):
    batch("pairs.csv", "-o", "out.csv", "--metric", "auditory-v1", "--no-align")
    whole = Path("out.csv").read_text()
    keep_rows(2)
    batch("pairs.csv", "-o", "out.csv", "--resume", "--no-align", *words)
    assert Path("out.csv").read_text() == whole


@pytest.mark.parametrize("words", ["--metric bm", "--metric auditory-v1 --no-align"])
def test_an_old_file_is_not_migrated_if_the_run_is_refused(batch, words):
    batch("pairs.csv", "-o", "out.csv", "--metric", "auditory-v1")
    keep_rows(3, 7)
    saved, written_ns = Path("out.csv").read_bytes(), Path("out.csv").stat().st_mtime_ns
    assert batch("pairs.csv", "-o", "out.csv", "--resume", *words.split()).exit_code == 2
    assert (Path("out.csv").read_bytes(), Path("out.csv").stat().st_mtime_ns) == (saved, written_ns)


@pytest.mark.parametrize("n_columns", [7, 11])
def test_an_old_file_that_does_not_name_a_changed_parameter_resumes_only_with_it(batch, n_columns):
    def run(n_bands, **options):
        model = skpercept.make_metric("euclidean")
        model[0].set_params(n_bands=n_bands)
        with warnings.catch_warnings(action="ignore"):
            skpercept.score_batch("pairs.csv", metric=model, output="out.csv", **options)
        return [(row["metric"], row["distance"]) for row in read_rows(Path("out.csv").read_text())]

    whole = run(48)
    record_metric_as("euclidean")
    keep_rows(4, n_columns)
    for other_n_bands in (24, 96):
        with pytest.raises(ValueError, match="the metric or the audio has changed"):
            run(other_n_bands, resume=True)
    assert run(48, resume=True) == whole


def test_an_old_score_never_gets_the_name_of_a_parameter_that_it_did_not_have(batch):
    sound = melody(0.5, 16000)
    clips = {"ref": sound, "a": noisy(sound, 20), "b": np.pad(noisy(sound, 20), (800, 0))}
    for name, samples in clips.items():
        wavfile.write(f"{name}.wav", 16000, samples.astype(np.float32))
    # Only the middle pair has a delay, so only its score depends on alignment.
    pairs = [("ref.wav", test) for test in ("a.wav", "b.wav", "a.wav")]
    model = skpercept.make_metric("euclidean")
    model[0].set_params(align=False)
    skpercept.score_batch(pairs, metric="euclidean", output="out.csv")
    keep_rows(3, 11)
    with pytest.warns(UserWarning) as caught:
        rows = skpercept.score_batch(pairs, metric=model, output="out.csv", resume=True)
    assert any("scoring the saved pairs again" in str(each.message) for each in caught)
    assert {(row.metric, row.delay_ms) for row in rows} == {("euclidean (no-align)", 0)}


def test_an_old_file_resumes_with_an_auditory_pipeline_that_limits_the_delay(batch):
    model = skpercept.make_metric("auditory-v2")
    model[0].set_params(max_delay_s=10)
    whole = skpercept.score_batch("pairs.csv", metric=model, output="out.csv")
    record_metric_as("auditory-v2")
    keep_rows(2, 11)
    with pytest.warns(UserWarning, match="scoring the saved pairs again"):
        assert (
            skpercept.score_batch("pairs.csv", metric=model, output="out.csv", resume=True) == whole
        )


def test_a_first_row_with_an_error_does_not_admit_the_new_rows_of_another_metric(batch):
    pairs = [("ref0.wav", "gone.wav"), ("ref0.wav", "ref0.wav")]
    model = skpercept.make_metric("euclidean")
    model[0].set_params(n_bands=48)
    skpercept.score_batch(pairs, metric="euclidean", output="out.csv")
    with pytest.raises(ValueError, match="it was scored with 'euclidean'"):
        skpercept.score_batch(pairs, metric=model, output="out.csv", resume=True)


def test_a_row_of_the_second_format_never_passes_for_a_clean_one(batch, scored):
    batch("pairs.csv", "-o", "out.csv")
    whole = Path("out.csv").read_text()
    keep_rows(5, 11)
    scored.clear()
    for _ in range(2):  # The second run finds a file in today's format.
        errors = batch("pairs.csv", "-o", "out.csv", "--resume").stderr
        assert "4 pairs have the finding 'unknown'" in errors and "checksums" not in errors
        findings = [row["findings"] for row in read_rows(Path("out.csv").read_text())]
        assert findings == ["unknown", "unknown", "", "unknown", "unknown", ""]
    assert "test0_20.wav" not in scored
    batch("pairs.csv", "-o", "out.csv", "--resume", "--strict")
    assert Path("out.csv").read_text() == whole


def test_rows_that_only_lack_a_column_show_that_it_is_the_same_batch(batch):
    batch("pairs.csv", "-o", "out.csv")
    keep_rows(6, 11)
    for name in ("test0_20.wav", "test1_30.wav"):
        shutil.copy("test1_10.wav", name)
    batch("pairs.csv", "-o", "out.csv", "--resume", "--strict")
    assert Path("out.csv").read_text() == batch("pairs.csv").stdout


def test_an_old_file_whose_audio_was_all_copied_is_scored_again(batch):
    batch("pairs.csv", "-o", "out.csv")
    whole = Path("out.csv").read_text()
    keep_rows(6, 7)
    os.utime("out.csv", (1e9, 1e9))
    batch("pairs.csv", "-o", "out.csv", "--resume")
    assert Path("out.csv").read_text() == whole
