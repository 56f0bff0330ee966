import json
import shutil
from pathlib import Path

import joblib
import numpy as np
import pytest
import soundfile
from scipy import stats

import skpercept
from skpercept._scoring.analysis import Analyser
from tests.ranking.conftest import RATE

ORDER = ["good", "a/out", "b/out", "bad"]


def write_table(lines, header="reference,test,condition"):
    Path("table.csv").write_text("\n".join([header, *lines]) + "\n")


def test_folders_from_the_shell_and_from_python(rank, folders):
    result = rank(*folders, "--json")
    found = json.loads(result.stdout)
    assert result.exit_code == 0 and found["best"] == "good"
    assert [system["name"] for system in found["systems"]] == ORDER
    for system in found["systems"]:
        alone = [skpercept.distance(f"ref/{n}.wav", f"{system['name']}/{n}.wav") for n in range(6)]
        assert system["distance"] == pytest.approx(np.mean(alone), rel=1e-5)
        assert system["n_clips"] == 6
        assert system["interval"][0] < system["distance"] < system["interval"][1]
    assert found["systems"][0]["level_db"] == pytest.approx(-20, abs=0.1)

    ranking = skpercept.rank("ref", folders[1:])
    assert json.loads(json.dumps(ranking.to_dict())) == found
    text = rank(*folders).stdout
    assert text == f"{ranking}\n" and "good is 20.0 dB quieter" in text
    assert text.splitlines()[-1].startswith("good is closest to the references")
    assert text.endswith(
        "With these 6 clips, there is no statistically significant difference in distance between "
        "a/out and b/out. These systems may still sound different.\n"
    )


def test_clips_that_not_all_have_are_left_out_and_named(rank, folders):
    Path("bad/1.wav").unlink()
    result = rank(*folders, "--json")
    assert result.exit_code == 0 and json.loads(result.stdout)["left_out"] == {"1.wav": ["bad"]}
    assert {system["n_clips"] for system in json.loads(result.stdout)["systems"]} == {5}

    Path("good/4.wav").write_text("damaged")
    result = rank(*folders)
    assert result.exit_code == 1 and "Left out 2 of 6" in result.stdout
    assert "no score for good: 4.wav" in result.stdout
    assert result.stdout.splitlines()[-1].startswith("Too few clips")
    assert "closest" not in result.stdout


def test_no_clip_in_common_claims_nothing(rank):
    write_table(["ref/0.wav,bad/0.wav,bad", "ref/1.wav,good/1.wav,good"])
    found = json.loads(rank("table.csv", "--json", "--report", "page.html").stdout)
    assert [system["distance"] for system in found["systems"]] == [None, None]
    assert found["best"] is None and "Too few clips" in Path("page.html").read_text()


def test_a_table_in_any_order_reads_each_reference_once(rank, folders, monkeypatch):
    lines = [f"ref/{n}.wav,{name}/{n}.wav,{name}" for name in folders[1:] for n in range(6)]
    write_table(lines + lines[:3])
    expected, opened, open_clip = rank(*folders).stdout, [], Analyser.open
    monkeypatch.setattr(
        Analyser,
        "open",
        lambda self, clip, *more: opened.append(str(clip)) or open_clip(self, clip, *more),
    )
    assert rank("table.csv").stdout == expected
    assert len(opened) == 6 + 24
    chosen = skpercept.rank("table.csv", conditions=["bad", "a/out"])
    assert [system.name for system in chosen.systems] == ["a/out", "bad"]


def test_hidden_references_are_ranked_only_when_asked_for(folders):
    write_table(
        [f"ref/{n}.wav,a/../{x}/{n}.wav,{x}" for x in ("ref", "bad", "good") for n in range(6)]
    )
    with pytest.warns(UserWarning, match="each test is its own reference: ref$"):
        assert skpercept.rank("table.csv").best == "good"
    assert skpercept.rank("table.csv", conditions=["ref", "bad"]).best == "ref"


def test_a_group_is_one_clip_and_needs_all_its_references(folders):
    lines = [f"ref/{n}.wav,{x}/{n}.wav,{x},song{n // 2}" for x in ("bad", "good") for n in range(6)]
    write_table(lines[1:], header="reference,test,system,group")
    ranking = skpercept.rank("table.csv")
    assert (ranking.clips, ranking.left_out) == (["song1", "song2"], {"song0": ["bad"]})
    both = [skpercept.distance(f"ref/{n}.wav", f"bad/{n}.wav") for n in (2, 3)]
    assert ranking.distances[0, 1] == pytest.approx(np.mean(both), rel=1e-5)


def test_two_spellings_of_a_reference_are_one_reference(folders):
    write_table(
        ["ref/0.wav,a/out/0.wav,x", "./ref/0.wav,b/out/0.wav,x", "ref/0.wav,good/0.wav,good"]
    )
    ranking = skpercept.rank("table.csv")
    assert (len(ranking.clips), ranking.left_out) == (1, {})


def test_resuming_gives_the_same_ranking_and_sees_a_new_file(rank, folders):
    rank(*folders, "-o", "out.csv")
    lines = Path("out.csv").read_text().splitlines(keepends=True)
    Path("out.csv").write_text("".join(lines[:15])[:-9])
    shutil.copy("bad/1.wav", "good/1.wav")
    assert rank(*folders, "-o", "out.csv", "--resume").stdout == rank(*folders).stdout


def test_sound_after_the_end_is_in_the_verdict_the_notes_and_the_summary(rank):
    hiss = np.random.default_rng(0).uniform(-0.05, 0.05, RATE // 2)
    for clip in (1, 4):
        soundfile.write(
            f"good/{clip}.wav", np.r_[soundfile.read(f"good/{clip}.wav")[0], hiss], RATE
        )
    Path("good").rename("@new")
    words = "ref", "bad", "@new", "-o", "out.csv", "--json"
    found = json.loads(rank(*words, "--summary", "summary.md").stdout)
    assert "Caution: @new (2 of 6 clips) has extra sound that is not scored." in found["verdict"]
    assert found["systems"][0]["findings"] == {"extra-sound": ["1.wav", "4.wav"]}
    assert found["notes"][0].endswith(
        "extra sound that is not scored in 2 of 6 clips: 1.wav, 4.wav."
    )
    assert json.loads(rank(*words, "--resume").stdout) == found

    summary = Path("summary.md").read_text()
    assert "Caution: `@new` (2 of 6 clips)" in summary
    assert f"| `bad` | {found['systems'][1]['distance']:#.4g} |" in summary
    assert "@" not in "".join(summary.split("`")[::2])  # Outside code, GitHub would make a link.


@pytest.mark.parametrize(("worst", "best"), [(0, 10), (10, 0)])
def test_the_listeners_means_stand_beside_the_metrics(rank, worst, best):
    quality = {"good": [0.3, 0.4, 0.5, 0.5, 0.6], "bad": [0.7, 0.7, 0.8, 0.9, 0.6]}
    scores = {name: worst + (best - worst) * np.array(each) for name, each in quality.items()}
    lines = [
        f"ref/{clip}.wav,{name}/{clip}.wav,{name},{score + listener}"
        for name in scores
        for clip, score in enumerate(scores[name])
        for listener in (-0.5, 0.5)
    ]
    # Only one system has this clip, so its score must not count.
    write_table([*lines, "ref/5.wav,good/5.wav,good,10"], header="reference,test,condition,score")
    found = json.loads(rank("table.csv", "--scale", f"{worst}:{best}", "--json").stdout)
    for system in found["systems"]:
        own = scores[system["name"]]
        assert system["listeners"]["score"] == pytest.approx(own.mean())
        interval = stats.ttest_1samp(own, 0).confidence_interval()
        assert system["listeners"]["interval"] == pytest.approx(list(interval))
    assert "rated bad best, but the metric puts it in place 2 of 2" in found["verdict"]


def test_scores_that_cannot_be_read_do_not_stop_a_ranking(rank):
    for column, warns in ("score", True), ("bitrate", False):
        lines = ["ref/0.wav,bad/0.wav,bad,8", "ref/0.wav,good/0.wav,good,"]
        write_table(lines, header=f"reference,test,condition,{column}")
        result = rank("table.csv")
        assert result.exit_code == 0 and "listeners" not in result.stdout
        assert ("scores are not shown" in result.stderr) == warns


def test_a_rating_at_the_end_of_its_scale_is_noted(folders):
    pairs = [(f"ref/{n}.wav", f"{name}/{n}.wav") for name in ("good", "a/out") for n in range(2)]
    # With these synthetic ratings, a/out is already at the worst end, and bad is far beyond it.
    model = skpercept.make_metric("auditory", scale=(1, 5)).fit(pairs, [50, 50, 100, 100])
    ranking = skpercept.rank("ref", ["good", "bad"], metric=model)
    *_, rating = ranking.systems[1]
    assert rating == 1 and ranking.scale_ends == {"good": {}, "bad": {"worst": 6}}
    assert "at the worst end of the scale for bad (6 of 6 clips)" in str(ranking)


def test_one_channel_of_the_references_and_one_fixed_delay(rank):
    for clip in range(6):
        sounds = [soundfile.read(f"{name}/{clip}.wav")[0] for name in ("good", "bad")]
        soundfile.write(f"ref/{clip}.wav", np.transpose(sounds), RATE)
    found = json.loads(rank("ref", "bad", "--channel", 2, "--no-follow-drift", "--json").stdout)
    assert found["systems"][0]["distance"] == 0 and "no-follow-drift" in found["metric"]
    assert skpercept.rank("ref", "bad", channel=2, follow_drift=False).metric == found["metric"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("ref", "is a folder"),
        ("ref good ./good", "given twice"),
        ("ref good absent", "no folder absent"),
        ("ref good --condition good", "from a table"),
        ("table.csv --condition opus", "no condition 'opus'. It has bad"),
        ("plain.csv", "needs a column 'condition'"),
        ("ref good --scale 0:10", "Folders have no scores"),
        ("table.csv --score-column grade", "no column 'grade'"),
        ("ref good --summary good/0.wav", "name of a Markdown file"),
        ("ref good --report good/0.wav", "name of a page"),
        ("ref good --report absent/page.html", "no folder absent"),
        ("table.csv -o table.csv --overwrite", "would replace an input"),
    ],
)
def test_wrong_use_is_refused(rank, words, message):
    write_table(["ref/0.wav,bad/0.wav,bad"])
    Path("plain.csv").write_text("reference,test\nref/0.wav,bad/0.wav\n")
    result = rank(*words.split())
    assert (result.exit_code, result.stdout) == (2, "") and message in result.stderr


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_backend_that_returns_only_whole_lists_gives_the_same_ranking(folders):
    with joblib.parallel_config(backend="multiprocessing", n_jobs=2):
        ranking = skpercept.rank("ref", ["bad", "good"])
    assert ranking.to_dict() == skpercept.rank("ref", ["bad", "good"]).to_dict()
