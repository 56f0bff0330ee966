import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

from skpercept.cli._table_options import parse_scale
from skpercept.datasets import load_ratings


@pytest.fixture
def scores(table):
    """Load a table with these scores under this header."""

    def load(header, values, **options):
        rows = "".join(f'ref.wav,{i}.wav,"{value}"\n' for i, value in enumerate(values))
        return load_ratings(table(f"reference,test,{header}\n{rows}"), **options)

    return load


@pytest.mark.parametrize(
    ("header", "values", "scale", "target"),
    [
        ("score", [1, 3, 5], None, [100, 50, 0]),
        ("mos", [3, 60, 100], None, [97, 40, 0]),
        ("score", [1, 3, 5], (0, 100), [99, 97, 95]),
        ("Rating (0-10)", [1, 3, 5], None, [90, 70, 50]),
        ("score", [0, 7.5], (0, 10), [100, 25]),
        ("dmos", [0, 7.5], (10, 0), [0, 75]),
        ("sdg", ["\N{MINUS SIGN}3", 0], (-4, 0), [75, 0]),
        ("dissimilarity", [-2, 3, 140], None, [-2, 3, 140]),
        ("dissimilarity", ["1,250", "2,5"], None, [1.25, 2.5]),
        ("dissimilarity", [1, 4], (0, 10), [10, 40]),
    ],
)
def test_target_is_dissimilarity(scores, header, values, scale, target):
    data = scores(header, values, scale=scale)
    assert_allclose(data.target, target)
    worst, best = data.scale
    numbers = [
        float(str(value).replace(",", ".").replace("\N{MINUS SIGN}", "-")) for value in values
    ]
    assert_allclose(best + data.target / 100 * (worst - best), numbers)


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("score", [0, 2, 5]),
        ("score", [1, 4, 9.5]),
        ("score", [2, 11, 15]),
        ("score", [0.2, 0.9]),
        ("score", [1, 1]),
        ("score", [-3, 40, 80]),
        ("score", [40, 120]),
        ("score", [1, 2, 3, 4, 5, 99]),
        ("mushra", [1, 3, 5]),
        ("DMOS", [1, 3, 5]),
        ("DMOS", [10, 50, 90]),
        ("score (lower is better)", [1, 3, 5]),
        ("score (5-1)", [1, 3, 5]),
    ],
)
def test_asks_when_the_scale_or_its_direction_is_in_doubt(scores, header, values):
    with pytest.raises(ValueError, match=r"cannot tell.*scale=.*--scale"):
        scores(header, values)


@pytest.mark.parametrize("value", ["", "NaN", "inf", "1e999", "n/a", "#DIV/0!", "4 or 5", "1_0"])
def test_a_score_that_is_no_number_names_its_row(scores, value):
    with pytest.raises(ValueError, match="row 3: 'score' is"):
        scores("score", [3, value])


def test_a_score_outside_the_scale_names_its_row(scores):
    with pytest.raises(ValueError, match="row 3: the score 11 is outside"):
        scores("score", [3, 11], scale=(0, 10))


def test_possible_thousands_are_not_guessed(scores):
    with pytest.raises(ValueError, match=r"row 2.*could be 1\.25 or 1250"):
        scores("dissimilarity", ["1,250", 900])


@pytest.mark.parametrize("scale", [(5, 5), (0, np.nan), "15", 5, (1, 2, 3)])
def test_bad_scale(scores, scale):
    with pytest.raises(ValueError, match="two different numbers"):
        scores("score", [3, 4], scale=scale)


def test_scale_option():
    assert parse_scale("10:0") == (10, 0)
    assert parse_scale("-3--1") == (-3, -1)
    with pytest.raises(ValueError, match="--scale"):
        parse_scale("ten")


def test_several_score_columns_need_a_choice(table):
    path = table("reference,test,score,MOS,dmos\na,b,20,4,1\n")
    with pytest.raises(ValueError, match="'score', 'MOS' could each be"):
        load_ratings(path)
    data = load_ratings(path, score_column="mos")
    assert data.target.tolist() == [25]
    assert data.columns == {"score": ["20"], "dmos": ["1"]}
    with pytest.raises(ValueError, match="no column 'grade', only 'reference'"):
        load_ratings(path, score_column="grade")


RELEASED = "reference,test,metric,distance,similarity,delay_ms,error"
RESULTS = {
    "released": (RELEASED, "auditory-v1,12.5,71.5,0.0,"),
    "no calibration": (RELEASED, "bm,12.5,,0.0,"),
    "new": (RELEASED + ",alignment,level_db,rating", "auditory-v1,12.5,71.5,0.0,,exact,0.1,"),
    "refit": (RELEASED + ",alignment,level_db,rating", "mine,12.5,71.5,0.0,,exact,0.1,3.9"),
    "trimmed": ("Reference,Test,Metric,Distance,Similarity", "auditory-v1,12.5,71.5"),
}


@pytest.mark.parametrize("form", RESULTS)
@pytest.mark.parametrize("command", ["evaluate", "train"])
def test_a_batchs_scores_are_not_ratings(table, cli, tmp_path, form, command):
    header, cells = RESULTS[form]
    path = table(f"{header}\na.wav,b.wav,{cells}\nc.wav,,auditory-v1\n")
    result = cli(command, path, *(["-o", tmp_path / "model.json"] if command == "train" else []))
    assert result.exit_code == 2
    assert f"--scores {path}" in result.stderr


@pytest.mark.parametrize("form", RESULTS)
@pytest.mark.parametrize("added", ["MOS", "rating", "similarity"])
@pytest.mark.filterwarnings("error")
def test_listeners_scores_added_to_a_batchs_results(table, form, added):
    header, cells = RESULTS[form]
    path = table(f"{header},{added}\na.wav,b.wav,{cells},2\n")
    assert load_ratings(path).target.tolist() == [75]
    assert load_ratings(path, score_column=added).target.tolist() == [75]


def test_a_batchs_own_column_can_be_chosen_with_a_warning(table):
    header, cells = RESULTS["new"]
    with pytest.warns(UserWarning, match="'rating' is taken for listeners' scores"):
        data = load_ratings(table(f"{header}\na.wav,b.wav,{cells}2\n"), score_column="rating")
    assert data.target.tolist() == [75]


def test_listeners_rows_are_averaged_by_pair(table):
    rows = "ann,r.wav,y.wav,5\nann,r.wav,x.wav,1\nbob,./r.wav,y.wav,4\ncy,r.wav,.\\y.wav,3\n"
    data = load_ratings(table("listener,reference,test,rating\n" + rows))
    assert [test[-5:] for _, test in data.pairs] == ["y.wav", "x.wav"]
    assert data.target.tolist() == [25, 100]
    assert data.n_listeners.tolist() == [3, 1]
    assert_allclose(data.target_sd, [25, np.nan])
    assert data.columns == {"listener": ["ann; bob; cy", "ann"]}
    assert data.groups is None


def test_means_of_two_sittings_pool_as_their_ratings_would(table):
    sittings = [[20, 40, 90], [50, 60]]
    rows = "".join(f"a,b,{np.mean(x)},{len(x)},{np.std(x, ddof=1)}\n" for x in sittings)
    data = load_ratings(table("reference,test,score,n_listeners,score_sd\n" + rows))
    ratings = np.concatenate(sittings)
    assert_allclose(data.target, [100 - ratings.mean()])
    assert_allclose(data.target_sd, [ratings.std(ddof=1)])
    assert data.n_listeners.tolist() == [5]


def test_a_pair_is_in_one_group(table):
    with pytest.raises(ValueError, match=r"row 3.*'novice' here, but in 'expert' in row 2"):
        load_ratings(table("reference,test,score,group\na,b,3,expert\na,b,4,novice\n"))


def test_groups_that_look_alike(table):
    rows = "a,1,3,Café\na,2,3,Cafe\u0301\na,3,3,café\n"
    with pytest.warns(UserWarning, match="row 4: the group 'café' is spelled almost like 'Café'"):
        data = load_ratings(table("reference,test,score,group\n" + rows))
    assert data.groups.tolist() == ["Café", "Café", "café"]


@pytest.mark.parametrize(
    ("name", "best", "stretch"),
    [("voip", 5, 25), ("speech_codecs", 100, 1), ("ward2018_vocals", 100, 1)],
)
def test_real_listening_tests(shared, name, best, stretch):
    path = shared / "rated" / name / "ratings.csv"
    rows = list(csv.DictReader(path.read_text().splitlines()))
    data = load_ratings(path)
    assert data.pairs[0][1] == str(path.parent / rows[0]["test"])
    assert_allclose(data.target, [(best - float(row["score"])) * stretch for row in rows])
    assert_allclose(data.target_sd, [float(row["score_sd"]) * stretch for row in rows])
    assert data.conditions.tolist() == [row["condition"] for row in rows]
