import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpercept import CochlearBandTransformer
from skpercept.model_selection import ClipKFold, clip_labels
from tests.paper.frames import frame_pairs


@given(
    st.lists(st.tuples(st.integers(0, 30), st.integers(0, 60)), max_size=40),
    st.booleans(),
    st.none() | st.integers(0, 9),
)
def test_no_clip_is_on_both_sides(rows, with_groups, seed):
    references, groups = np.transpose([*rows, (100, 100), (101, 101), (102, 102)])
    X = [(f"{reference}.wav", "test.wav") for reference in references]
    cv = ClipKFold(3, random_state=seed)
    given_groups = groups if with_groups else None

    def check(*parts):
        assert sorted(np.concatenate(parts)) == list(range(len(X)))
        assert all(len(part) for part in parts)
        for names in (references, groups) if with_groups else (references,):
            assert sum(len(set(names[part])) for part in parts) == len(set(names))

    outer, nested = list(cv.split(X, groups=given_groups)), cv.split_nested(X, groups=given_groups)
    check(*(test for _, test in outer))
    for (train, test), (nested_test, inner) in zip(outer, nested, strict=True):
        check(train, test)
        assert nested_test.tolist() == test.tolist()
        check(test, *(validation for _, validation in inner))
        for inner_train, validation in inner:
            check(inner_train, validation, test)


def test_the_protocol_of_oh_et_al():
    X = [(f"{clip}.wav", f"{clip}-{rung}.wav") for clip in range(480) for rung in range(5)]
    nested = list(ClipKFold(10).split_nested(X))
    assert [(len(test), len(inner)) for test, inner in nested] == [(240, 9)] * 10
    assert {(len(a), len(b)) for _, inner in nested for a, b in inner} == {(1920, 240)}


def test_the_order_is_fixed_unless_shuffled():
    X, _ = frame_pairs()

    def folds(**options):
        return [test.tolist() for _, test in ClipKFold(3, **options).split(X)]

    assert folds() == folds() != folds(random_state=0) == folds(shuffle=True, random_state=0)


def test_spellings_links_and_copies_of_a_file_are_one_clip(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sub").mkdir()
    (tmp_path / "a.wav").write_bytes(b"one")
    (tmp_path / "b.wav").write_bytes(b"two")
    (tmp_path / "link.wav").symlink_to("a.wav")
    shutil.copy("a.wav", "copy.wav")
    names = ["a.wav", tmp_path / "a.wav", "sub/../a.wav", "link.wav", "copy.wav", "b.wav"]
    assert clip_labels([(name, "test.wav") for name in names]).tolist() == [0, 0, 0, 0, 0, 1]


def test_every_form_of_the_pairs_gives_the_same_clips(rated_audio):
    paths, arrays = rated_audio["paths"], rated_audio["arrays"]
    both_ears = [(np.stack([a, a[::-1]]), np.stack([b, b[::-1]])) for a, b in arrays]
    forms = [
        paths,
        np.array(paths, dtype=str),
        pd.DataFrame(paths, columns=["reference", "test"], index=np.arange(24)[::-1]),
        [(a.astype(float) if k % 2 else (a, 44100), b) for k, (a, b) in enumerate(arrays)],
        [(a.T if k % 2 else a, b) for k, (a, b) in enumerate(both_ears)],
        np.array([(a[:999], b[:999]) for a, b in arrays]),
        CochlearBandTransformer().transform(paths),
        CochlearBandTransformer(channels="stereo").transform(both_ears),
    ]
    for X in forms:
        assert clip_labels(X).tolist() == rated_audio["groups"].tolist()


def test_groups_alone_are_enough():
    for X in (None, np.zeros(4), np.zeros((4, 2)), np.zeros((4, 3))):
        assert [b.tolist() for _, b in ClipKFold(2).split(X, groups=list("abab"))] == [
            [0, 2],
            [1, 3],
        ]


def test_bad_input():
    X, clips = frame_pairs(n_clips=3)
    for splits, cause in [
        (ClipKFold(4).split(X), "4 folds from 3 clips"),
        (ClipKFold(2).split(X[:4]), "single clip"),
        (ClipKFold(2).split(X, [1, 2]), "differ in length"),
        (ClipKFold(2).split(X, groups=[1, 2]), "groups has 2"),
        (ClipKFold(2).split(X, groups=[*clips[1:], np.nan]), "Pair 11 has no group"),
        (ClipKFold(2).split(np.zeros(6)), "give groups"),
        (ClipKFold(2).split_nested(X), "at least 3"),
    ]:
        with pytest.raises(ValueError, match=cause):
            next(splits)
    with pytest.raises(ValueError, match="n_splits"):
        ClipKFold(1)
