"""Tests whose names differ from their references' are paired rightly, or not at all."""

import warnings
from pathlib import Path

import pytest

from skpercept._utils import message_of
from skpercept.datasets import NoTestsError, pair_systems


@pytest.fixture(autouse=True)
def _in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make(folder, stems):
    for stem in stems.split():
        path = Path(folder, f"{stem}.wav")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()


def paired(references, tests, **options):
    """Return the stem of the reference that each test got, and the warnings."""
    make("r", references)
    make("t", tests)
    with warnings.catch_warnings(record=True, action="always") as caught:
        pairs = pair_systems("r", ["t"], **options)
    found = {pair.test[2:-4]: pair.error or pair.reference[2:-4] for pair in pairs}
    return [found.get(test) for test in tests.split()], [str(each.message) for each in caught]


@pytest.mark.parametrize(
    ("references", "tests", "rule"),
    [
        ("p1 p2", "p1_enh p2_enh", "suffix '_enh'"),
        ("1 11 111", "out1 out11 out111", "prefix 'out'"),
        ("a a_b a_b_c", "a_x a_b_x a_b_c_x", "suffix '_x'"),
        ("x/a y/a", "x/enh-a y/enh-a", "prefix 'enh-'"),
        ("a b", "a.wav_16k b.wav_16k", "suffix '.wav_16k'"),
        ("x/1/a y/b c", "a b c", "without its folders"),
        ("x/a y/a", "x_a y_a", "'_' in place of '/'"),
    ],
)
def test_one_rule_is_used_and_named(references, tests, rule):
    found, (note,) = paired(references, tests)
    assert found == references.split()
    assert rule in note


def test_each_system_has_its_own_rule_and_may_lack_files():
    make("r", "1 2 10")
    make("same", "1 2 10")
    make("before", "x_10 x_2")
    make("after", "1_y 10_y")
    unpaired = []
    with pytest.warns(UserWarning, match="by this rule"):
        pairs = pair_systems("r", ["same", "before", "after"], on_unpaired=unpaired.append)
    assert [(pair.clip, Path(pair.test).stem) for pair in pairs] == [
        *[("1.wav", "1"), ("1.wav", "1_y")],
        *[("10.wav", "10"), ("10.wav", "x_10"), ("10.wav", "10_y")],
        *[("2.wav", "2"), ("2.wav", "x_2")],
    ]
    assert [(pair.clip, pair.system) for pair in unpaired] == [
        ("1.wav", "before"),
        ("2.wav", "after"),
    ]


@pytest.mark.parametrize(
    ("references", "tests"),
    [
        ("1 2 3", "11 12 13"),
        ("take1 take2", "take10 take20"),
        ("male1 male2", "female1 female2"),
        ("a b", "a_x b_y"),
        ("a b", "a_x b_x a_y b_y"),
        ("x/a y/a x/b", "a b"),
        ("x/a x/b", "y/a y/b"),
        ("x_y/a x/y_a", "x_y_a"),
        ("clean_fileid_1", "snr5_fileid_1"),
    ],
)
def test_no_rule_fits(references, tests):
    make("r", references)
    make("t", tests)
    with (
        warnings.catch_warnings(action="error"),
        pytest.raises(NoTestsError, match="--pair-by") as caught,
    ):
        pair_systems("r", ["t"])
    for side in (references, tests):
        assert f"named {min(side.split())}.wav" in message_of(caught.value).statement


@pytest.mark.parametrize(
    ("references", "tests"),
    [
        ("a a_1 b b_1", "a_1_x b_1_x"),
        ("1 2 3", "1_1 1_2 1_3"),
        ("1 2 3", "1_snr_3 2_snr_3"),
        ("a b", "a_b"),
        ("a a_2", "a_2 a_2_2"),
        ("a x/a", "x_a"),
    ],
)
def test_two_readings_are_refused(references, tests):
    with pytest.raises(ValueError, match=r"two ways.*--pair-by"):
        paired(references, tests)


def test_equal_names_need_no_rule():
    assert paired("a a_x", "a_x")[0] == ["a_x"]
    assert paired("c d", "c d c_x d_x")[0] == ["c", "d", None, None]


@pytest.mark.parametrize(
    "pattern", [r"id_(\d+)", r"id_\d+", r"(\d+)$", r"(\d+)\.wav", r"c_id_(\d+)|snr._id_(\d+)"]
)
def test_pair_by(pattern):
    tests = "snr1_id_10 snr5_id_1 snr6_id_1 snr1_id_7 other"
    found, notes = paired("c_id_1 c_id_10", tests, pair_by=pattern)
    assert found == ["c_id_10", "c_id_1", "c_id_1", None, None]
    assert len(notes) == 2


def test_a_pattern_that_fits_two_references_chooses_neither():
    found, _ = paired("c1 c2 x/c3 y/c3", "snr1_c2 c3 c1", pair_by=r"(\d+)")
    assert "r/c1.wav and r/c2.wav could each be" in found[0]
    assert "r/x/c3.wav and r/y/c3.wav could each be" in found[1]
    assert found[2] == "c1"


@pytest.mark.parametrize(("pattern", "cause"), [("(", "not a regular"), ("(z*)", "text captured")])
def test_useless_patterns(pattern, cause):
    with pytest.raises(ValueError, match=cause):
        paired("a", "a", pair_by=pattern)


def test_kaldi_lists_are_paired_by_id():
    make("clean", "1 2")
    make("enh", "1 2")
    Path("clean/wav.scp").write_text("u.a clean/1.wav\n\nu.b\t2.wav \nu.c no such.wav\n")
    Path("enh/wav.scp").write_text("u.c x.wav\r\nu.b enh/1.wav\r\nu.a enh/2.wav", "utf-8-sig")
    assert pair_systems("clean/wav.scp", ["enh/wav.scp"]) == [
        ("clean/1.wav", "enh/2.wav", "enh", None, "u.a"),
        ("clean/2.wav", "enh/1.wav", "enh", None, "u.b"),
        ("no such.wav", "x.wav", "enh", None, "u.c"),
    ]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("b touch ran | ", r"'b' is the command 'touch ran \|'"),
        ("b audio.ark:17", "'b' .* Kaldi archive"),
        ("b", "'b' has no file"),
        ("a 2.wav", "'a' is the id of an earlier line"),
        ("b 1.wav", "'b' could be 1.wav or t/1.wav"),
    ],
)
def test_what_a_kaldi_list_may_not_hold(line, cause):
    make(".", "1 t/1")
    Path("r.scp").write_text("a 1.wav\n")
    Path("t/wav.scp").write_text(f"a t/1.wav\n{line}\n")
    with pytest.raises(ValueError, match=f"wav.scp, line 2: {cause}"):
        pair_systems("r.scp", ["t/wav.scp"])
    assert not Path("ran").exists()
