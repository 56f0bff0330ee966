import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import pytest
import soundfile

from skpercept.datasets import load_ratings
from skpercept.experiment.listening import ListeningTest, export_ratings
from skpercept.experiment.listening._database import Database
from tests.listening.support import Listener, listen_process, query, tiny_wav, write_ladder
from tests.sounds import melody

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "listening-v1.sqlite"
VERSION_2 = VERSION_1.with_name("listening-v2.sqlite")


@pytest.mark.slow
def test_36_listeners_lose_nothing_when_the_server_is_killed(tmp_path):
    table = write_ladder(tmp_path, n_clips=24)  # 72 pairs x 3 = 36 listeners x 6
    database = table.with_suffix(".sqlite")
    acknowledged = {}
    under_way = threading.Event()
    deadline = time.monotonic() + 120

    def insist(request):
        while time.monotonic() < deadline:
            try:
                return request()
            except httpx.TransportError:
                time.sleep(0.2)
        raise TimeoutError

    def take_part(number, listener):
        insist(lambda: listener.step("join"))
        while "round" in listener.state:
            assert insist(lambda: listener.clip("test")).status_code == 200
            rating = listener.rating(number + listener.state["rated"] / 8)
            insist(lambda rating=rating: listener.step("rating", **rating))
            acknowledged[rating["round"]] = rating["score"]
            if len(acknowledged) >= 60:
                under_way.set()

    with ThreadPoolExecutor(36) as pool:
        options = ("--max-rounds", 6, "--practice-rounds", 0)
        with listen_process(table, "--secret", *options) as (process, url):
            listeners = [Listener(url, join=False) for _ in range(36)]
            tasks = [pool.submit(take_part, *numbered) for numbered in enumerate(listeners)]
            assert under_way.wait(60)
            process.kill()
            process.wait()
        before = acknowledged.copy()
        assert len(before) < 216
        assert before.items() <= set(query(database, "SELECT token, score FROM ratings"))

        with listen_process(table, "--secret", port=httpx.URL(url).port) as (process, same_url):
            assert same_url == url
            for task in tasks:
                task.result()
            process.send_signal(signal.SIGTERM)
            assert process.wait(30) == 0

    assert dict(query(database, "SELECT token, score FROM ratings")) == acknowledged
    assert query(database, "SELECT count(*) FROM ratings GROUP BY listener") == [(6,)] * 36
    assert list(load_ratings(tmp_path / "ratings.csv").n_listeners) == [3] * 72


@pytest.fixture
def rated(table, serve):
    """The table, after one listener has rated all of it."""
    with serve(table) as test:
        Listener(test.url).rate_all()
    return table


def scores(database):
    with pytest.warns(UserWarning, match="have no rating"):
        data = load_ratings(export_ratings(database).path)
    names = [Path(test).name for _, test in data.pairs]
    return dict(zip(names, 100 - data.target, strict=True))


def test_ratings_follow_their_audio_through_a_changed_table(rated, serve):
    folder = rated.parent.rename(rated.parent.with_name("moved"))
    table = write_ladder(folder, n_clips=3)
    (folder / "clip0_harsh.wav").rename(folder / "renamed.wav")
    header, *rows = table.read_text().replace("clip0_harsh", "renamed").splitlines()
    table.write_text("\n".join([header, *reversed(rows)]))
    assert serve(table).progress() == (6, 21, 1)
    assert scores(table) == {
        "clip0_reference.wav": 100,
        "clip0_mild.wav": 50,
        "renamed.wav": 10,
        "clip1_reference.wav": 100,
        "clip1_mild.wav": 50,
        "clip1_harsh.wav": 10,
    }


def test_conditions_with_equal_files_keep_their_own_ratings(table, serve):
    shutil.copy(table.with_name("clip0_mild.wav"), table.with_name("clip0_harsh.wav"))
    ids = "SELECT id, test FROM pairs ORDER BY id"
    with serve(table) as test:
        before = query(test.database, ids)
    header, *rows = table.read_text().splitlines()
    table.write_text("\n".join([header, *reversed(rows)]))
    assert query(serve(table).database, ids) == before


@pytest.mark.parametrize("cause", ["is not in the table", "was rated with other audio"])
def test_another_table_is_refused_and_the_ratings_are_kept(rated, cause):
    if "table" in cause:
        rated.write_text("\n".join(rated.read_text().splitlines()[:-1]))
    else:
        soundfile.write(rated.with_name("clip1_harsh.wav"), melody(0.1), 44100)
    before = rated.with_suffix(".sqlite").read_bytes()
    with pytest.raises(ValueError, match=f"clip1_harsh.wav against clip1_reference.wav {cause}"):
        ListeningTest(rated, port=0)
    assert rated.with_suffix(".sqlite").read_bytes() == before


def test_unrated_pairs_may_go_even_if_they_are_assigned(table, serve):
    with serve(table) as test:
        listener = Listener(test.url)
    table.write_text("\n".join(table.read_text().splitlines()[:3]))
    listener.http.base_url = serve(table).url
    assert listener.reload()["total"] == 2
    assert listener.rate_all().state["rated"] == 2


@pytest.mark.filterwarnings("ignore::skpercept.exceptions.AudioWarning")
def test_a_version_1_database_exports_and_resumes(tmp_path, serve):
    database = Path(shutil.copy(VERSION_1, tmp_path / "pairs.sqlite"))
    assert query(database, "PRAGMA user_version") == [(1,)]
    # The fixture's audio is these few samples, whose bytes no library version can change.
    for name, level in (("a.wav", 0), ("b.wav", 1)):
        (tmp_path / name).write_bytes(tiny_wav(level))
    (tmp_path / "pairs.csv").write_text("reference,test,condition\na.wav,a.wav,x\na.wav,b.wav,y\n")

    export = export_ratings(database)
    assert [(row["condition"], row["mean"]) for row in export.conditions] == [("x", 95), ("y", 20)]
    assert export.listeners[0]["comments"] == "synthetic"
    assert query(database, "PRAGMA user_version") == [(1,)]
    with pytest.raises(ValueError, match="ratings made without --as-scored"):
        serve(tmp_path / "pairs.csv", as_scored=True)
    assert query(database, "PRAGMA user_version") == [(1,)]

    test = serve(tmp_path / "pairs.csv")
    assert query(database, "PRAGMA user_version") == [(2,)]
    assert test.rules.ratings_per_pair == 2
    assert not (test.rules.every_pair or test.rules.hidden_references or test.rules.as_scored)
    Listener(test.url).rate_all(50)
    assert test.progress() == (4, 0, 2)


@pytest.mark.filterwarnings("ignore::skpercept.exceptions.AudioWarning")
def test_a_version_2_database_exports_and_resumes(tmp_path, serve):
    database = Path(shutil.copy(VERSION_2, tmp_path / "originals.sqlite"))
    assert query(database, "PRAGMA user_version") == [(2,)]
    for folder, level in (("originals", 0), ("coded", 1)):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "a.wav").write_bytes(tiny_wav(level))

    means = {row["condition"]: row["mean"] for row in export_ratings(database).conditions}
    assert means == {"hidden reference": 95, "coded": 20}
    test = serve(tmp_path / "originals", tmp_path / "coded")
    assert test.rules.every_pair and test.rules.hidden_references and test.rules.as_scored
    Listener(test.url).rate_all(50)
    assert test.progress() == (4, 0, 2)


def test_a_newer_database_is_refused(rated):
    query(rated.with_suffix(".sqlite"), "PRAGMA user_version = 3")
    for use in (export_ratings, lambda table: ListeningTest(table, port=0)):
        with pytest.raises(ValueError, match="format 3, from a newer skpercept"):
            use(rated)


@pytest.mark.parametrize("kind", ["text", "other database", "truncated"])
def test_a_file_that_is_not_a_test_is_refused_untouched(tmp_path, kind):
    path = tmp_path / "file"
    if kind == "other database":
        query(path, "CREATE TABLE notes (text)")
    else:
        path.write_bytes(b"notes" if kind == "text" else VERSION_1.read_bytes()[:1500])
    before = path.read_bytes()
    with pytest.raises(ValueError, match="is not the database of a listening test"):
        Database(path, create=True)
    assert path.read_bytes() == before
