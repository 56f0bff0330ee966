"""A real test's ratings, laid out as webMUSHRA would have written them, through the commands."""

import csv
import json

import pytest
from numpy.testing import assert_allclose

from skpercept.datasets import load_ratings


@pytest.fixture
def source(shared):
    return shared / "rated" / "speech_codecs"


def write_test(source, folder, n_clips):
    """The hidden references' ratings are synthetic: only the first listener misses them."""
    with (source / "original" / "ratings_formated_filtered.csv").open() as file:
        published = {row["file"]: json.loads(row["ratings"]) for row in csv.DictReader(file)}
    config, rows = "testId: speech\npages:\n  -\n    - random\n", []
    for clip in sorted((source / "audio").iterdir())[:n_clips]:
        config += f"    - type: mushra\n      id: {clip.name}\n      content: Note: listen\n"
        config += f"      reference: audio/{clip.name}/reference.flac\n      stimuli:\n"
        rows += [[i, clip.name, "reference", 100 if i else 50] for i in range(11)]
        for test in sorted(set(clip.iterdir()) - {clip / "reference.flac"}):
            config += f"        {test.stem}: audio/{clip.name}/{test.name}\n"
            scores = published[f"{clip.name}/{test.stem}.wav"]
            rows += [[i, clip.name, test.stem, int(score)] for i, score in enumerate(scores)]
    (folder / "test.yaml").write_text(config)
    header = "session_test_id,trial_id,rating_stimulus,rating_score,rating_time,rating_comment\n"
    lines = [f"speech,{clip},{name},{score},{8000 + i},\n" for i, clip, name, score in sorted(rows)]
    (folder / "mushra.csv").write_text(header + "".join(lines))
    return folder / "mushra.csv", folder / "test.yaml"


@pytest.mark.filterwarnings("ignore:.*using .* ratings, from")
def test_the_means_are_the_known_ones(source, tmp_path):
    results, config = write_test(source, tmp_path, 16)
    data = load_ratings(results, config=config, audio_root=source)
    known = load_ratings(source / "ratings.csv")
    assert sorted(data.pairs) == sorted(known.pairs)
    order = [data.pairs.index(pair) for pair in known.pairs]
    assert_allclose(data.target[order], known.target, atol=5e-4)
    assert_allclose(data.target_sd[order], known.target_sd, atol=5e-3)
    for labels in ("groups", "conditions", "n_listeners"):
        assert data[labels][order].tolist() == known[labels].tolist()


@pytest.mark.filterwarnings("default:.*using .* ratings, from")
@pytest.mark.parametrize("command", ["evaluate", "train"])
def test_commands(cli, source, tmp_path, command):
    results, config = write_test(source, tmp_path, 3)
    words = [command, results, "-m", "euclidean", "-j", 1]
    words += ["-o", tmp_path / "model.json"] if command == "train" else []
    refused = cli(*words)
    assert refused.exit_code == 2 and "--config" in refused.stderr
    words += ["--config", config, "--audio-root", source]
    result = cli(*words, "--screen", "--skip-page", "stim_03")
    assert result.exit_code == 0 and "14 pairs" in result.stdout
    counts = load_ratings(source / "ratings.csv").n_listeners
    n_used, n_rows = sum(counts[:14] - 1), sum(counts[:21]) + 3 * 11
    assert f"using {n_used} of {n_rows} ratings, from 10 listeners" in result.stderr
