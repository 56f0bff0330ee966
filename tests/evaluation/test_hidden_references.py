"""The right result is always that of the same synthetic ratings without the hidden references."""

import io
import json
import shutil

import numpy as np
import pytest
import soundfile
from scipy import stats

from skpercept import AudioWarning, load_metric, load_ratings, make_metric
from skpercept.evaluation import evaluate
from tests.sounds import melody, noisy

pytestmark = pytest.mark.usefixtures("quick_bootstrap")
HIDDEN = [0, 4, 8]
KEPT = [position for position in range(21) if position not in HIDDEN]
LEFT_OUT = "Hidden references are left out"


@pytest.fixture
def table(rated, tmp_path):
    """The ratings with three more rows: a reference's own path, a copy, and a stereo FLAC of it."""
    shutil.copytree(rated, tmp_path, dirs_exist_ok=True)
    shutil.copy(tmp_path / "c1/ref.wav", tmp_path / "copy.wav")
    samples, rate = soundfile.read(tmp_path / "c2/ref.wav", dtype="int16")
    soundfile.write(tmp_path / "same.flac", np.c_[samples, samples], rate)
    header, *rows = (rated / "ratings.csv").read_text().splitlines()
    rows.insert(0, "c0/ref.wav,c0/../c0/ref.wav,100,original,4,0")
    rows.insert(4, "c1/ref.wav,copy.wav,99,original,4,1")
    rows.insert(8, "c2/ref.wav,same.flac,98,40 dB,4,2")
    (tmp_path / "hidden.csv").write_text("\n".join([header, *rows]))
    return tmp_path / "hidden.csv"


@pytest.mark.parametrize("options", [[], pytest.param(["--refit"], marks=pytest.mark.slow)])
def test_the_figures_are_those_of_the_table_without_them(cli, rated, table, options):
    words = "-m", "euclidean", "--folds", 3, "--json", *options
    result = cli("evaluate", table, *words)
    expected = json.loads(cli("evaluate", rated / "ratings.csv", *words).stdout)
    found = json.loads(result.stdout)
    # The lists still have an item for each row of the table.
    assert [found["ratings"][position] for position in HIDDEN] == [100, 99, 98]
    found["ratings"] = np.take(found["ratings"], KEPT).tolist()
    for row in found["metrics"]:
        assert np.take(row["scores"], HIDDEN) == pytest.approx(0, abs=1e-3)
        row["scores"] = np.take(row["scores"], KEPT).tolist()
        if row["predictions"] is not None:
            assert None not in row["predictions"]
            row["predictions"] = np.take(row["predictions"], KEPT).tolist()
    assert found == expected | {"hidden_references": HIDDEN}
    assert "2 of 2 in 'original', 1 of 7 in '40 dB'" in result.stderr
    assert "--keep-hidden-references" in result.stderr


def test_they_can_be_kept(cli, table):
    result = cli("evaluate", table, "-m", "euclidean", "--json", "--keep-hidden-references")
    found = json.loads(result.stdout)
    (row,) = found["metrics"]
    assert [row["scores"][position] for position in HIDDEN] == [0, 0, 0]
    assert row["pearson"] == pytest.approx(-stats.pearsonr(row["scores"], found["ratings"])[0])
    assert (found["n_pairs"], row["by_system"]["n_systems"]) == (21, 4)
    assert LEFT_OUT not in result.stderr


def test_supplied_scores_stay_with_their_pairs_whatever_the_hidden_references_have(table, tmp_path):
    data = load_ratings(table)
    scores = data.target + np.arange(21)
    scores[HIDDEN] = -np.inf, np.nan, -1e6
    rows = [f"{test},{score}" for (_, test), score in zip(data.pairs, scores, strict=True)]
    (tmp_path / "peers.csv").write_text("\n".join(["test,table", *reversed(rows)]))
    data.columns = {"column": list(map(str, scores))}
    # A group that only the hidden references share must not join their clips.
    data.groups = ["anchors" if pair in HIDDEN else pair for pair in range(21)]
    with pytest.warns(UserWarning, match=LEFT_OUT) as caught:
        evaluation = evaluate(data, metrics=[], scores=[tmp_path / "peers.csv", {"array": scores}])
    assert len(caught) == 1
    assert list(evaluation.results) == ["column", "table", "array"]
    for result in evaluation.results.values():
        np.testing.assert_array_equal(result.scores, np.r_[np.nan, scores[1:]])
        assert result.pearson.value == pytest.approx(
            np.corrcoef(scores[KEPT], data.target[KEPT])[0, 1]
        )
    assert evaluation.n_clips == 6
    assert f"{LEFT_OUT}: 3 of 21" in str(evaluation)
    assert evaluation.pairs == data.pairs and evaluation.counted_pairs().tolist() == KEPT
    misses = evaluation.worst_pairs("array", n_pairs=21)
    assert sorted(miss.pair for miss in misses) == KEPT
    assert all(miss.target == data.target[miss.pair] for miss in misses)


def test_only_the_same_audio_is_a_hidden_reference():
    pcm = (melody(0.1) * 20000).astype(np.int16)
    sound, file = pcm / 32768, io.BytesIO()
    soundfile.write(file, pcm, 16000, format="WAV")
    one_sample_changed = np.r_[sound[:-1], 0.5]
    surround = np.stack([sound] * 6)
    without_lfe = surround * np.c_[[1, 1, 1, 0, 1, 1]]
    same = [
        (sound, sound.copy()),
        (sound, pcm),
        (sound, (sound, 16000)),
        ((16000, sound), file),
        (file.getvalue(), file),
        (np.r_[sound, 0.0], np.r_[sound, -0.0]),
        ("absent.wav", "./absent.wav"),
    ]
    different = [
        (sound, one_sample_changed),
        (sound, 0.5 * sound),
        (sound, np.r_[sound, 0]),
        ((sound, 16000), (sound, 22050)),
        (surround, without_lfe),
        ("absent.wav", "absent-too.wav"),
    ]
    ratings = {"pairs": same + different, "target": range(13)}
    with pytest.warns(UserWarning, match=f"{LEFT_OUT}: 7 of 13"):
        evaluation = evaluate(ratings, metrics=[], scores={"tool": range(13)}, n_jobs=2)
    assert evaluation.hidden_references == tuple(range(7))
    assert evaluation.pairs[7] == ("reference 7", "test 7")


@pytest.mark.filterwarnings(f"ignore:{LEFT_OUT}")
def test_messages_count_the_pairs_as_they_were_given():
    sound = melody(0.6)
    pairs = [(sound, sound), *((sound, noisy(sound, snr_db)) for snr_db in (40, 30))]
    ratings = {"pairs": [*pairs, (sound, sound[:9000])], "target": [0, 1, 2, 3]}
    with pytest.warns(AudioWarning, match="^Pair 3: "):
        evaluate(ratings, metrics="euclidean")
    with pytest.raises(OSError, match=r"^Pair 3: .*absent.wav"):
        evaluate(ratings | {"pairs": [*pairs, (sound, "absent.wav")]}, metrics="euclidean")
    with pytest.raises(ValueError, match="inf for pair 3"):
        evaluate(ratings, metrics=[], scores={"tool": [0, 1, 2, np.inf]})
    with pytest.raises(ValueError, match="Pair 3 has a deviation of -1"):
        evaluate(ratings | {"target_sd": [1, 1, 1, -1], "n_listeners": 5}, metrics="euclidean")


@pytest.mark.parametrize(
    ("tests", "target", "message"),
    [
        ("aaa", [1, 2, 3], "All 3 pairs are hidden references"),
        ("abc", [1, 2, 3], "needs 3 rated pairs that are not hidden references; got 2"),
        ("abcd", [0, 5, 5, 5], "all pairs have the same rating"),
    ],
)
@pytest.mark.filterwarnings(f"ignore:{LEFT_OUT}")
def test_too_little_remains(tests, target, message):
    with pytest.raises(ValueError, match=message):
        evaluate({"pairs": [("a", test) for test in tests], "target": target})


def test_train_leaves_them_out_unless_asked(cli, table, tmp_path):
    data, model = load_ratings(table), tmp_path / "model.json"
    words = "train", table, "-m", "euclidean", "-j", 1, "-o", model, "--overwrite"
    for option, used in ((), KEPT), (("--keep-hidden-references",), range(21)):
        result = cli(*words, *option)
        assert f"{len(used)} pairs" in result.stdout
        assert (LEFT_OUT in result.stderr) != bool(option)
        expected = make_metric("euclidean").fit([data.pairs[i] for i in used], data.target[used])
        assert load_metric(model)[-1].calibration_ == pytest.approx(expected[-1].calibration_)
    (tmp_path / "c5/10.wav").unlink()
    assert "Pair 20: " in cli(*words).stderr
