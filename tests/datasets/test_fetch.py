"""Public tests, fetched from a loopback server and checked against the published checksums."""

import csv
import shutil
import socket
import time

import pytest
from numpy.testing import assert_allclose

from skpercept.datasets import fetch_ratings
from skpercept.datasets._public import download
from tests.datasets.mirror import serve

NAMES = ["speech_codecs", "genspeech", "voip", "ward2018_vocals", "opus_binaural"]
SMALL, N_FILES = "opus_binaural", 26


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    """Whatever a test forgets to say, it reaches only a loopback port where nothing listens."""
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setattr(download, "_GITHUB", url)
        monkeypatch.delenv("SKPERCEPT_MIRROR", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("SKPERCEPT_DATA", str(tmp_path / "cache"))
        monkeypatch.setattr(time, "sleep", lambda _: None)  # Between attempts.
        yield url
    shutil.rmtree(tmp_path)  # pytest would keep three runs' worth of audio.


@pytest.fixture
def server(shared):
    with serve(shared / "rated") as running:
        yield running


@pytest.mark.parametrize("name", NAMES)
def test_the_table_is_the_known_one(server, shared, name):
    data = fetch_ratings(name, mirror=server.url)
    known = (shared / "rated" / name / "ratings.csv").read_text()
    assert data.path.read_text().replace(".wav", ".flac") == known
    best, stretch = (5, 25) if name == "voip" else (100, 1)
    rows = list(csv.DictReader(known.splitlines()))
    assert_allclose(data.target, [(best - float(row["score"])) * stretch for row in rows])
    assert data.conditions.tolist() == [row["condition"] for row in rows]
    assert {clip for pair in data.pairs for clip in pair} == set(
        map(str, data.path.parent.glob("audio/*/*"))
    )
    assert f"{len(rows)} pairs" in data.DESCR


def test_command_prints_only_the_path_and_then_needs_no_server(cli, server, tmp_path, monkeypatch):
    monkeypatch.setenv("SKPERCEPT_MIRROR", server.url + "/")
    result = cli("fetch", SMALL, "--data-home", tmp_path / "é x")
    assert result.stdout == f"{tmp_path / 'é x' / SMALL / 'ratings.csv'}\n"
    assert len(server.requests) == N_FILES
    assert cli("fetch", SMALL, "--data-home", tmp_path / "é x").stdout == result.stdout
    assert len(server.requests) == N_FILES


def test_offline_is_told_after_the_credit_licence_and_size(cli, offline, tmp_path):
    result = cli("fetch", SMALL)
    assert (result.exit_code, result.stdout) == (2, "")
    before, error = result.stderr.split("error: ")
    assert all(fact in before for fact in ("Narbutt", "Apache 2.0", "52 MB", str(tmp_path)))
    assert offline in error and "offline" in error and "--mirror" in error
    with pytest.raises(ConnectionError):
        fetch_ratings(SMALL)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [(lambda content: content[:100], "connection failed"), (bytes.swapcase, "checksum")],
)
def test_a_broken_download_keeps_whole_files_and_goes_on(server, tmp_path, spoil, message):
    server.spoil = lambda content: spoil(content) if len(server.requests) > 5 else content
    with pytest.raises(OSError, match=message):
        fetch_ratings(SMALL, mirror=server.url)
    assert sum(path.is_file() for path in tmp_path.rglob("*")) == 5
    server.requests, server.spoil = [], bytes
    assert len(fetch_ratings(SMALL, mirror=server.url).pairs) == 20
    assert len(server.requests) == N_FILES - 5


def test_a_passing_fault_is_tried_again_and_a_damaged_cache_is_mended(server, capsys):
    server.spoil = lambda content: b"" if len(server.requests) == 3 else content
    data = fetch_ratings(SMALL, mirror=server.url, progress=False)
    assert capsys.readouterr().err == ""
    table, clip = data.path.read_bytes(), data.path.parent / data.pairs[3][1]
    audio = clip.read_bytes()
    clip.write_bytes(audio[::-1])
    data.path.write_text("reference,test,score\n")
    with pytest.raises(FileNotFoundError, match="lacks 1 of 26 files"):
        fetch_ratings(SMALL, download_if_missing=False)
    fetch_ratings(SMALL, mirror=server.url)
    assert (clip.read_bytes(), data.path.read_bytes()) == (audio, table)


def test_a_file_that_the_server_lacks(server):
    server.files.clear()
    with pytest.raises(OSError, match=r"refused a download: 404.*MUSHRA_experiment_1\.csv"):
        fetch_ratings(SMALL, mirror=server.url)


def test_wrong_use(cli, tmp_path):
    (tmp_path / "file").touch()
    for words, message in [
        (["speech"], "choose from speech_codecs"),
        ([SMALL, "--mirror", "copies"], "starts with http"),
        ([SMALL, "--data-home", tmp_path / "file"], "Name another folder"),
    ]:
        result = cli("fetch", *words)
        assert result.exit_code == 2 and message in result.stderr


def test_with_no_name_the_tests_are_listed(cli):
    listing = cli("fetch").stdout
    assert [line.split(":")[0] for line in listing.splitlines()[::3]] == NAMES
    assert listing.count("Credit:") == listing.count("Licence:") == len(NAMES)
