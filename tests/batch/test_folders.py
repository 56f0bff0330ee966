import warnings

import pytest

from skpercept.datasets._folders import pair_systems


@pytest.fixture
def paired(tmp_path, monkeypatch):
    """Make these files, and pair the folders; gives the pairs and the warnings."""
    monkeypatch.chdir(tmp_path)

    def pair(files, folders=("r", "t")):
        for name in files.split():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(b"some text" if "txt" in name else b"RIFF\0\0\0\0WAVE")
        with warnings.catch_warnings(record=True, action="always") as caught:
            pairs = pair_systems(folders[0], folders[1:])
        return pairs, [str(warning.message) for warning in caught]

    return pair


def spelled(pairs):
    return [f"{pair.reference} {pair.test}" for pair in pairs]


def test_pairs_by_relative_path_and_reports_the_rest(paired):
    pairs, notes = paired("r/x/a.wav r/y/a.wav r/b.wav t/y/a.OPUS t/x/a.mp3 t/x/a.m4a t/c.wav")
    assert spelled(pairs) == ["r/x/a.wav t/x/a.m4a", "r/x/a.wav t/x/a.mp3", "r/y/a.wav t/y/a.OPUS"]
    assert [note.split(" in ")[0] for note in notes] == [
        "r/b.wav has no test",
        "t/c.wav has no reference",
    ]


def test_two_references_with_one_stem(paired):
    (unclear, clear), notes = paired("r/a.wav r/a.flac t/a.mp3 t/a.wav")
    assert "r/a.flac and r/a.wav could each be" in unclear.error
    assert (clear.reference, clear.test, clear.error) == ("r/a.wav", "t/a.wav", None)
    assert not notes


def test_other_files_are_passed_over(paired):
    pairs, notes = paired("r/a.wav r/a.txt t/a.wav t/a.txt t/._a.wav t/.DS_Store t/.old/a.wav")
    assert spelled(pairs) == ["r/a.wav t/a.wav"]
    assert [note.split(": ")[1] for note in notes] == ["a.txt", ".old, a.txt"]


def test_audio_is_recognised_under_any_name(paired):
    pairs, _ = paired("r/take.1 r/take.2 r/é.wav t/take.2.dat t/take.3 t/e\u0301")
    assert spelled(pairs) == ["r/take.2 t/take.2.dat", "r/é.wav t/e\u0301"]


def test_nested_and_linked_folders(paired, tmp_path):
    (tmp_path / "r/t").mkdir(parents=True)
    (tmp_path / "r/loop").symlink_to(tmp_path / "r")
    (tmp_path / "r/far").symlink_to(tmp_path / "elsewhere")
    pairs, notes = paired("r/a.wav r/t/a.mp3 elsewhere/b.wav r/t/far/b.wav", ("r", "r/t"))
    assert spelled(pairs) == ["r/a.wav r/t/a.mp3", "r/far/b.wav r/t/far/b.wav"]
    assert not notes


def test_nothing_to_pair(paired):
    with pytest.raises(ValueError, match="No audio file in t"):
        paired("r/a.wav t/b.wav")
    with pytest.raises(FileNotFoundError, match="no folder absent"):
        paired("", ("r", "absent"))
    with pytest.raises(NotADirectoryError, match="use compare"):
        paired("", ("r/a.wav", "t/b.wav"))


def test_several_systems_are_told_apart_and_follow_their_reference(paired):
    pairs, notes = paired(
        "r/a.wav r/b.wav x/out/a.mp3 x/out/b.mp3 y/out/b.wav r/inner/a.wav r/inner/b.wav",
        ("r", "x/out", "y/out/", "r/inner"),
    )
    assert [f"{pair.reference} {pair.system}" for pair in pairs] == [
        "r/a.wav x/out",
        "r/a.wav inner",
        "r/b.wav x/out",
        "r/b.wav y/out",
        "r/b.wav inner",
    ]
    assert [note.split(" in ")[0] for note in notes] == ["r/a.wav has no test"]
    with pytest.raises(ValueError, match="given twice"):
        paired("", ("r", "x/out", "y/../x/out"))
