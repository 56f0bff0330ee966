import csv
import json
import os
import shlex
from pathlib import Path

import numpy as np
import pytest

from skpercept.datasets import load_pairs, load_ratings
from skpercept.experiment.listening import ListeningTest, export_ratings
from tests.experiment.support import modes, umask
from tests.listening.support import Listener, query, write_ladder

TYPED = '=HYPERLINK("x")'


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """Two careful listeners, who give 100, 50 and 10, and one who gives 40 to everything."""
    table = write_ladder(tmp_path_factory.mktemp("finished"))
    with ListeningTest(table, port=0) as test:
        Listener(test.url).rate_all()
        Listener(test.url).rate_all()
        careless = Listener(test.url, name=TYPED).rate_all(40)
        careless.step("survey", comments='+1, "é"\n@two', difficulty=12.5, equipment="earbuds")
    return test.database.read_bytes()


@pytest.fixture
def database(table, finished):
    table.with_suffix(".sqlite").write_bytes(finished)
    return table.with_suffix(".sqlite")


def read_csv(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("each_rating", [False, True])
def test_load_ratings_reads_the_export(table, database, each_rating):
    export = export_ratings(database, each_rating=each_rating)
    data = load_ratings(export.path)
    assert len(read_csv(export.path)) == (18 if each_rating else 6)
    assert data.pairs == load_pairs(table).pairs
    assert list(data.groups) == ["clip0"] * 3 + ["clip1"] * 3
    assert list(data.conditions) == ["reference", "mild", "harsh"] * 2
    assert list(data.n_listeners) == [3] * 6
    np.testing.assert_allclose(100 - data.target, [80, 140 / 3, 20] * 2, atol=1e-4)
    np.testing.assert_allclose(data.target_sd, np.array([60, 10, 30] * 2) / 3**0.5, atol=1e-4)


@pytest.mark.parametrize("name", ["pairs.jsonl", "pairs.scp", "pairs.ndjson", "pairs"])
def test_the_database_is_found_from_a_table_of_any_name(table, database, name):
    assert export_ratings(table.rename(table.with_name(name))).n_ratings == 18


def test_the_database_is_found_from_a_table_in_utf_16(table, database):
    table.with_suffix(".tab").write_text(table.read_text(), "utf-16")
    assert export_ratings(table.with_suffix(".tab")).n_ratings == 18


def test_a_named_database_is_not_replaced_by_the_default_one(database):
    other = database.with_suffix(".db")
    with pytest.raises(FileNotFoundError, match=r"pairs\.db"):
        export_ratings(other)
    other.write_bytes(database.read_bytes())
    query(other, "DELETE FROM rounds WHERE listener = 3")
    assert export_ratings(other).n_ratings == 12
    other.write_bytes(b"damaged!" + other.read_bytes()[8:])
    with pytest.raises(ValueError, match=r"pairs\.db"):
        export_ratings(other)


def test_paths_hold_from_another_folder_and_through_a_link(database, tmp_path):
    (tmp_path / "far" / "away").mkdir(parents=True)
    (tmp_path / "link").symlink_to(tmp_path / "far" / "away")
    data = load_ratings(export_ratings(database, tmp_path / "link" / "out.csv").path)
    assert all(Path(file).is_file() for pair in data.pairs for file in pair)


def test_low_scores_are_not_taken_for_a_five_point_scale(database):
    query(database, "UPDATE rounds SET score = 1 + pair / 2.0")
    data = load_ratings(export_ratings(database).path)
    np.testing.assert_allclose(100 - data.target, [1.5, 2, 2.5, 3, 3.5, 4])


def test_conditions_are_summarised_over_the_pairs_mean_scores(database):
    query(database, "UPDATE rounds SET score = score + 12 WHERE pair = 3")
    harsh = export_ratings(database).conditions[2]
    assert harsh == {
        "condition": "harsh",
        "n_pairs": 2,
        "n_ratings": 6,
        "mean": pytest.approx(26),
        "sd": pytest.approx(np.std([20, 32], ddof=1)),
    }


def test_screening_leaves_out_the_careless_listener(database):
    export = export_ratings(database, screen=True)
    assert (export.excluded, export.path.name) == ([3], "ratings-screened.csv")
    assert list(100 - load_ratings(export.path).target) == [100, 50, 10] * 2
    assert export_ratings(database, screen=True, screen_score=40).excluded == []


@pytest.mark.parametrize(("n_missed", "passes"), [(3, True), (4, False)])
def test_screening_allows_15_in_100_misses(database, n_missed, passes):
    # Listener 3 now has 20 hidden references, which are copies of the first pair.
    query(database, "DELETE FROM rounds WHERE listener = 3")
    for number, score in enumerate([89.9] * n_missed + [90] * (20 - n_missed), start=100):
        query(
            database,
            f"""INSERT INTO pairs SELECT {number}, {number}, reference, test, reference_sha256,
                test_sha256, group_name, condition, hidden_reference FROM pairs WHERE id = 1""",
        )
        query(
            database,
            f"""INSERT INTO rounds (token, listener, pair, practice, score)
                VALUES ('{number}', 3, {number}, 0, {score})""",
        )
    row = export_ratings(database).listeners[2]
    assert (row["n_hidden_references"], row["n_missed"]) == (20, n_missed)
    assert row["passes_screening"] is passes


def test_screening_says_when_it_cannot_judge(database):
    query(database, "DELETE FROM rounds WHERE listener = 3 AND pair IN (1, 4)")
    with pytest.warns(UserWarning, match="no hidden reference: listener 3"):
        assert export_ratings(database, screen=True).excluded == []
    query(database, "UPDATE pairs SET hidden_reference = 0")
    with pytest.raises(ValueError, match="needs ratings of hidden references"):
        export_ratings(database, screen=True)
    query(database, "UPDATE pairs SET hidden_reference = 1")
    with pytest.raises(ValueError, match="leaves out every listener"):
        export_ratings(database, screen=True)


def test_typed_text_and_names_stay_text(database, tmp_path):
    query(database, "UPDATE pairs SET condition = '-6 dB' WHERE condition = 'mild'")
    export = export_ratings(database, listeners_output=tmp_path / "people.csv")
    row = read_csv(tmp_path / "people.csv")[2]
    assert (row["name"], row["comments"]) == (f"'{TYPED}", '\'+1, "é"\n@two')
    assert (row["difficulty"], row["confidence"], row["equipment"]) == ("12.5", "", "earbuds")
    assert read_csv(export.path)[1]["condition"] == "'-6 dB"
    assert load_ratings(export.path).conditions[1] == "-6 dB"


def test_only_an_unchanged_export_of_the_same_kind_is_replaced(database):
    usual = export_ratings(database).path
    query(database, "UPDATE rounds SET score = 70")
    assert export_ratings(database).path == usual == database.with_name("ratings.csv")
    assert set(load_ratings(usual).target) == {30}

    export_ratings(database, usual, each_rating=True)
    assert export_ratings(database).path.name == "ratings-2.csv"
    usual.write_text("my notes")
    assert export_ratings(database).path.name == "ratings-2.csv"
    with pytest.raises(FileExistsError, match="--overwrite"):
        export_ratings(database, usual)
    assert usual.read_text() == "my notes"
    assert len(read_csv(export_ratings(database, usual, overwrite=True).path)) == 6
    with pytest.raises(ValueError, match="would replace an input"):
        export_ratings(database, database, overwrite=True)


def test_nothing_is_written_unless_both_outputs_can_be(database, tmp_path):
    people = tmp_path / "people.csv"
    with pytest.raises(FileNotFoundError, match="there is no folder"):
        export_ratings(database, tmp_path / "typo" / "a.csv", listeners_output=people)
    with pytest.raises(IsADirectoryError, match="it is a folder"):
        export_ratings(database, tmp_path, listeners_output=people)
    assert not people.exists()


@pytest.mark.skipif(os.name == "nt", reason="Windows has no file modes")
def test_tables_follow_the_umask_and_only_a_new_database_is_private(table, serve, tmp_path):
    folder = tmp_path / "results"
    folder.mkdir()
    folder.chmod(0o755)
    database, people = folder / "test.sqlite", folder / "people.csv"
    with umask(0o002):
        with serve(table, database=database) as test:
            Listener(test.url).rate_all(50)
        export_ratings(database, listeners_output=people)
    tables = {"ratings.csv": 0o664, "people.csv": 0o664}
    assert modes(folder) == {".": 0o755, "test.sqlite": 0o600, **tables}

    database.chmod(0o660)
    people.chmod(0o600)
    before = modes(folder)
    with umask(0o022):
        serve(table, database=database)
        export_ratings(database, listeners_output=people)
    assert modes(folder) == before


def test_audio_changed_after_rating_is_reported(database):
    database.with_name("clip1_mild.wav").write_bytes(b"other")
    with pytest.warns(UserWarning, match=r"changed since it was rated \(1 of 6 .*clip1_mild"):
        export_ratings(database)


def test_the_command(table, database, cli):
    query(database, "UPDATE pairs SET condition = '[red]x[/blue]' WHERE condition = 'mild'")
    result = cli("export", table, "--screen")
    assert result.exit_code == 0
    assert ["[red]x[/blue]", "2", "4", "50.0", "0.0"] in map(str.split, result.stdout.splitlines())
    assert f"Left out listener 3 ({TYPED}), who missed 2 of 2" in result.stderr
    assert f"skpercept train {table.with_name('ratings-screened.csv')}" in result.stderr
    assert json.loads(cli("export", database, "--screen-share", 0, "--json").stdout)[
        "excluded"
    ] == [3]


def test_an_export_that_holds_a_careless_listener_gives_the_command_to_screen_it(database, cli):
    notes = cli("export", database).stderr
    assert f"warning: The table includes listener 3 ({TYPED}), who missed 2 of 2" in notes
    (line,) = [line for line in notes.splitlines() if "--screen" in line]
    screened = cli(*shlex.split(line)[1:])
    assert "Left out listener 3" in screened.stderr
    assert "--screen" not in screened.stderr

    query(database, "UPDATE rounds SET score = 100")
    assert "--screen" not in cli("export", database).stderr


def test_export_does_not_advise_an_option_of_listen(database, cli):
    query(database, "UPDATE pairs SET hidden_reference = 0")
    result = cli("export", database, "--screen")
    assert (result.exit_code, "needs ratings of hidden references" in result.stderr) == (2, True)
    assert "--hidden-references" not in result.stderr


def test_the_command_with_nothing_to_export(table, serve, cli):
    result = cli("export", table)
    assert (result.exit_code, "no listening-test database" in result.stderr) == (2, True)
    serve(table)
    result = cli("export", table)
    assert (result.exit_code, "no ratings yet" in result.stderr) == (2, True)
