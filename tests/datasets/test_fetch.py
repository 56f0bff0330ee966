"""Public tests, fetched from a loopback server and checked against the published checksums."""

import csv
import os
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
def waits_s(monkeypatch):
    """Record each pause between attempts, instead of sleeping."""
    waits_s = []
    monkeypatch.setattr(time, "sleep", waits_s.append)
    return waits_s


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
        yield url
    shutil.rmtree(tmp_path)  # pytest would keep three runs' worth of audio.


@pytest.fixture
def server(shared):
    with serve(shared / "rated") as running:
        yield running


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.slow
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
    assert (len(server.requests), len(server.clients)) == (N_FILES, 1)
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


NOON = {"Date": "Sun, 06 Nov 1994 12:00:00 GMT"}


@pytest.mark.parametrize(
    ("status", "headers", "wait_s"),
    [
        (429, {"Retry-After": "7"}, 7),
        (403, {"Retry-After": "120"}, 120),
        (503, {"Retry-After": "Sun, 06 Nov 1994 12:01:30 GMT", **NOON}, 90),
        (503, {"Retry-After": "Sun Nov  6 12:00:45 1994", **NOON}, 45),
        (503, {"Retry-After": "Sun, 06 Nov 1994 12:01:30 GMT"}, 1),  # Long past, by our clock.
        (429, {"Retry-After": "soon"}, 10),
        (429, {"Retry-After": "nan"}, 10),
        (429, {}, 10),
    ],
)
def test_a_busy_server_gets_the_wait_that_it_asks_for(
    server, waits_s, tmp_path, status, headers, wait_s
):
    server.files = {path: file for path, file in server.files.items() if path.endswith(".csv")}
    server.refusals = [(status, headers)] * 2
    with pytest.raises(OSError, match=r"404.*\.wav"):
        fetch_ratings(SMALL, mirror=server.url)
    assert waits_s[:2] == [wait_s, wait_s]
    assert len(list(tmp_path.rglob("*.csv"))) == 1


@pytest.mark.parametrize(
    ("retry_after", "n_requests", "advice"),
    [
        ("5", 3, "wait 5 s"),
        ("3600", 1, "wait 60 minutes"),
        ("Sun, 06 Nov 1994 12:10:00 GMT", 1, "wait 10 minutes"),
    ],
)
def test_a_server_that_stays_busy_stops_the_download(cli, server, retry_after, n_requests, advice):
    server.refusals = [(429, {"Retry-After": retry_after, **NOON})] * 9
    result = cli("fetch", SMALL, "--mirror", server.url)
    assert result.exit_code == 2 and advice in result.stderr.split("error: ")[1]
    assert len(server.requests) == n_requests


def test_a_stalled_server_times_out(server, monkeypatch):
    monkeypatch.setattr(download, "_TIMEOUT_S", 0.02)
    server.spoil, server.stalls = lambda content: content[:100], True
    with pytest.raises(ConnectionError, match="timed out"):
        fetch_ratings(SMALL, mirror=server.url)
    with (
        socket.create_server(("127.0.0.1", 0)) as silent,
        pytest.raises(ConnectionError, match="timed out"),
    ):
        fetch_ratings(SMALL, mirror=f"http://127.0.0.1:{silent.getsockname()[1]}")


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_files_and_folders_follow_the_umask(server, tmp_path):
    server.spoil = lambda content: content if len(server.requests) <= 2 else b""
    earlier = os.umask(0o027)
    try:
        with pytest.raises(ConnectionError):
            fetch_ratings(SMALL, mirror=server.url)
    finally:
        os.umask(earlier)
    modes = {(path.is_dir(), path.stat().st_mode & 0o777) for path in tmp_path.rglob("*")}
    assert modes == {(True, 0o750), (False, 0o640)}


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
