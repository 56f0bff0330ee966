"""Folders of systems, hidden references, and tests played as they are scored."""

import io
import json
import os
import shlex
import shutil
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
import soxr

from skpercept import load_ratings
from skpercept.exceptions import AudioWarning
from skpercept.experiment import export_ratings
from skpercept.experiment.listening._stimuli import read_pairs, render
from tests.listening.support import RATE, Listener, listen_process, query
from tests.sounds import melody, noisy


def write(path, samples, rate=RATE):
    path.parent.mkdir(parents=True, exist_ok=True)
    soundfile.write(path, samples, rate, "FLOAT" if path.suffix == ".wav" else None)


def write_systems(root, clips=("a", "sub/b.2"), seconds=0.3):
    """References, and two systems with one last name that are late, quiet and noisy."""
    for seed, clip in enumerate(clips):
        sound = melody(seconds, RATE, seed=seed)
        write(root / "originals.v1" / f"{clip}.wav", sound)
        write(root / "new" / "out" / f"{clip}.flac", np.pad(noisy(sound, 35), (300, 0)) / 4)
        write(root / "old" / "out" / f"{clip}.wav", np.pad(noisy(sound, 15), (90, 0)) / 2)
    return root / "originals.v1", [root / "new" / "out", root / "old" / "out"]


@pytest.fixture
def folders(tmp_path):
    return write_systems(tmp_path)


def heard(pair, role):
    return soundfile.read(io.BytesIO(render(pair, role)))[0]


def test_folders_become_conditions_and_groups(folders, serve, tmp_path):
    test = serve(*folders, every_pair=True, hidden_references=True, as_scored=True)
    assert test.database == tmp_path / "originals.v1.sqlite"
    first, second = Listener(test.url).rate_all(), Listener(test.url)
    second.rate()
    assert (first.state["rated"], test.progress()) == (6, (7, 5, 2))
    second.step("stop")
    assert test.progress().n_missing == 0

    data = load_ratings(export_ratings(folders[0]).path)
    assert list(data.groups) == ["a"] * 3 + ["sub/b.2"] * 3
    assert list(data.conditions) == ["hidden reference", "new/out", "old/out"] * 2
    assert data.pairs[4][1] == str(tmp_path / "new" / "out" / "sub" / "b.2.flac")
    # These listeners give twice the signal-to-noise ratio, so they met no delay and no gain.
    np.testing.assert_allclose(100 - data.target, [100, 70, 30] * 2, atol=2)


def test_files_with_other_names_are_paired_by_a_pattern(tmp_path, serve, cli):
    for clip in (1, 2):
        sound = melody(0.3, RATE, seed=clip)
        write(tmp_path / "clean" / f"clean_id{clip}.wav", sound)
        write(tmp_path / "out" / f"snr{3 - clip}_id{clip}.wav", noisy(sound, 10 * clip))
    test = serve(tmp_path / "clean", tmp_path / "out", pair_by=r"id(\d)", every_pair=True)
    Listener(test.url).rate_all()
    data = load_ratings(export_ratings(test.database).path, scale=(0, 100))
    assert [Path(test).name for _, test in data.pairs] == ["snr2_id1.wav", "snr1_id2.wav"]
    assert list(data.groups) == ["clean_id1", "clean_id2"]
    result = cli("listen", tmp_path / "clean", tmp_path / "out", "--port", 0, "--pair-by", "(z)")
    assert "text captured by '(z)'" in result.stderr


def test_a_resumed_test_keeps_its_rules_and_takes_another_system(folders, serve, monkeypatch):
    references, systems = folders
    with serve(references, systems[0], every_pair=True, hidden_references=True) as test:
        listener = Listener(test.url).rate_all(50)
    with pytest.raises(ValueError, match="is a hidden reference, which is neither listed nor"):
        serve(references, systems, hidden_references=False)
    with pytest.raises(ValueError, match="made without --as-scored"):
        serve(references, systems, as_scored=True)
    with pytest.raises(ValueError, match=r"a\.flac against .* is not in the table or the folders"):
        serve(references, systems[1:])

    monkeypatch.chdir(references)
    listener.http.base_url = serve(".", systems).url
    assert (listener.reload()["rated"], listener.state["total"]) == (4, 6)
    listener.rate_all(20)
    means = {row["condition"]: row["mean"] for row in export_ratings(".").conditions}
    assert means == {"hidden reference": 50, "new/out": 50, "old/out": 20}


def test_references_with_no_extension_keep_their_whole_name_as_the_group(tmp_path):
    references, systems = write_systems(tmp_path, clips=("take.1", "take.2"))
    for file in list(references.iterdir()):
        file.rename(file.with_suffix(""))
    assert [pair.group for pair in read_pairs(references, systems[:1])] == ["take.1", "take.2"]


def test_files_with_no_partner_are_named(folders):
    references, systems = folders
    (systems[1] / "a.wav").rename(systems[1] / "c.wav")
    with pytest.warns(UserWarning, match="left out of the test") as caught:
        assert len(read_pairs(references, systems)) == 3
    assert "a.wav has no test in" in str(caught[0].message)
    assert "c.wav has no reference in" in str(caught[1].message)


def test_wrong_folders_get_an_error_and_no_database(folders, cli, tmp_path):
    references, systems = folders

    def error(*words):
        result = cli("listen", *words, "--port", 0)
        assert (result.exit_code, list(tmp_path.rglob("*.sqlite"))) == (2, [])
        return result.stderr

    assert "also give the folder of each system" in error(references)
    assert "There is no folder" in error(references, tmp_path / "typo")
    assert "is given twice" in error(references, systems[0], systems[0])
    assert "max_rounds does not" in error(references, *systems, "--every-pair", "--max-rounds", 2)
    assert "--database" in error(references, *systems, "--database", tmp_path / "no" / "a.sqlite")
    write(references / "a.aiff", melody(0.1, RATE))
    assert "could each be the reference" in error(references, *systems)


@pytest.mark.skipif(sys.platform != "linux", reason="needs file names that are not text")
def test_a_name_that_no_table_could_hold_is_refused_at_the_start(folders):
    references, systems = folders
    for folder in (references, *systems):
        shutil.copy(references / "a.wav", folder / os.fsdecode(b"caf\xe9.wav"))
    with pytest.raises(ValueError, match=r"caf\\xe9.wav is not UTF-8"):
        read_pairs(references, systems)


def test_a_table_gains_only_the_hidden_references_that_it_lacks(table, serve):
    shutil.copy(table.with_name("clip0_reference.wav"), table.with_name("copy.wav"))
    table.write_text("ref,test\nclip0_reference.wav,copy.wav\nclip1_reference.wav,clip1_mild.wav")
    test = serve(table, hidden_references=True)
    assert query(test.database, "SELECT test, hidden_reference, condition FROM pairs") == [
        ("copy.wav", 1, None),
        ("clip1_reference.wav", 1, None),
        ("clip1_mild.wav", 0, None),
    ]


def test_a_hidden_reference_has_the_samples_and_the_rate_of_its_reference(tmp_path):
    sound = np.pad(melody(0.1, 16000), 50)
    soundfile.write(tmp_path / "a.wav", sound, 16000, subtype="FLOAT")
    copies = {
        "stereo": (np.transpose([sound, sound]), 16000),
        "negative-zeros": (np.where(sound == 0, -0.0, sound), 16000),
        "faster": (sound, 32000),
    }
    for name, copy in copies.items():
        soundfile.write(tmp_path / f"{name}.wav", *copy, subtype="FLOAT")
    (tmp_path / "pairs.csv").write_text("ref,test\n" + "".join(f"a.wav,{n}.wav\n" for n in copies))
    pairs = read_pairs(tmp_path / "pairs.csv")
    assert [pair.is_hidden_reference for pair in pairs] == [True, True, False]


def test_a_system_that_leaves_a_clip_untouched_costs_no_hidden_reference(folders):
    references, systems = folders
    shutil.copy(references / "a.wav", systems[1])
    pairs = read_pairs(references, systems, hidden_references=True)
    assert [pair.condition for pair in pairs] == ["hidden reference", "new/out", "old/out"] * 2


def test_delay_level_rate_and_length_are_removed_together(tmp_path):
    sound = soxr.resample(melody(1, 8000), 8000, 48000)
    write(tmp_path / "ref" / "a.wav", sound, 48000)
    write(tmp_path / "loud" / "a.wav", 9 * np.pad(sound, (48000, 30000)), 48000)
    write(tmp_path / "low" / "a.wav", soxr.resample(np.pad(sound, (1203, 9)), 48000, 16000) / 99)
    write(tmp_path / "stereo" / "a.wav", np.transpose([sound, sound]) / 2, 48000)
    systems = [tmp_path / name for name in ("loud", "low", "stereo")]
    pairs = read_pairs(tmp_path / "ref", systems, as_scored=True, hidden_references=True)
    assert len(pairs) == 4
    for pair in pairs:
        for role in ("reference", "test"):
            np.testing.assert_allclose(heard(pair, role), np.transpose([sound, sound]), atol=1e-3)


def test_matching_a_level_never_clips_and_leaves_silence_alone(tmp_path):
    sound = melody(1, RATE)
    spiked = sound / 100
    spiked[8000] = 0.5
    write(tmp_path / "ref" / "a.wav", sound)
    write(tmp_path / "spiked" / "a.wav", spiked)
    write(tmp_path / "silent" / "a.wav", 0 * sound)
    with pytest.warns(AudioWarning) as caught:
        pairs = read_pairs(
            tmp_path / "ref", [tmp_path / "spiked", tmp_path / "silent"], as_scored=True
        )
    assert any("dB above full scale" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(heard(pairs[0], "test"), 2 * spiked, atol=1e-5)
    assert np.abs(heard(pairs[1], "test")).max() < 1e-6


def test_what_lining_up_cuts_is_said_at_the_start(folders):
    references, systems = folders
    write(systems[1] / "a.wav", np.concatenate([melody(0.3, RATE), melody(0.5, RATE, seed=9)]))
    with pytest.warns(AudioWarning, match="beyond the end"):
        read_pairs(references, systems, as_scored=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Not ranked")
def test_the_commands_table_goes_into_evaluate_train_and_rank(tmp_path, cli):
    references, systems = write_systems(tmp_path, clips="abcdef", seconds=1)
    options = ("--every-pair", "--hidden-references", "--as-scored")
    with listen_process(references, *systems, *options) as (process, url):
        for _ in range(2):
            Listener(url).rate_all()
        process.send_signal(signal.SIGINT)
        _, notes = process.communicate(timeout=60)
    assert "Pairs: 18. Every listener rates them all." in notes
    assert "works only on this computer" in notes and "Send this link" not in notes
    (_, *evaluate), (_, *train) = map(shlex.split, notes.splitlines()[-2:])
    assert (evaluate[0], evaluate[-1], "--metric" in train) == ("evaluate", "--refit", False)
    assert cli(*evaluate).exit_code == 0
    assert ": auditory" in cli(*train, "--jobs", 1).stdout
    assert Path(train[-1]).is_file()
    ranking = json.loads(cli("rank", train[1], "--metric", train[-1], "--json").stdout)
    assert [each["name"] for each in ranking["systems"]] == ["new/out", "old/out"]
