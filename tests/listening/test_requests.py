import json
import sys

import httpx
import pytest

from skpercept.experiment.listening import ListeningTest
from skpercept.experiment.listening._server import listener_link
from tests.listening.support import Listener, query

JSON = {"content-type": "application/json"}


def test_the_default_is_loopback_with_no_secret(table, serve):
    assert httpx.URL(serve(table).url).copy_with(port=None) == "http://127.0.0.1/"


@pytest.mark.parametrize("address", ["0.0.0.0", "::", "192.0.2.1", "2001:db8::1"])
def test_any_other_address_gets_a_secret_link(address):
    # Only the decision is tested: no test opens a port beyond the loopback address.
    url, secret = listener_link(address, 8000, "abc", always_secret=False)
    assert secret == "abc"
    assert (httpx.URL(url).port, httpx.URL(url).path) == (8000, "/abc/")


def test_everything_needs_the_secret_link(table, serve):
    url = serve(table, secret=True).url
    root, secret, _ = url.rsplit("/", 2)
    listener = Listener(url)
    assert len(secret) == 32
    paths = ["", "screens.js", "api/state", f"audio/{listener.state['round']}/test"]
    for path in paths:
        assert listener.http.get(path).status_code == 200
        for prefix in ("", "é/", f"{secret[:-1]}/"):
            assert listener.http.get(f"{root}/{prefix}{path}").status_code == 404
    assert listener.http.post(f"{root}/x/api/rating", json=listener.rating(1)).status_code == 404
    assert listener.http.get(url.rstrip("/"), follow_redirects=True).url == url


def test_with_no_secret_only_local_names_are_served(table, serve):
    listener = Listener(serve(table).url, join=False)
    http = listener.http
    assert http.get("", headers={"host": "localhost:1"}).status_code == 200
    assert http.get("", headers={"host": "study.invalid"}).status_code == 403


def test_only_the_page_and_listed_audio_are_served(table, serve):
    listener = Listener(serve(table).url)
    own = f"audio/{listener.state['round']}"
    for path in (
        *("pairs.csv", "pairs.sqlite", "clip0_mild.wav", "app.py", "page/index.html"),
        *("audio/clip0_mild.wav/test", "audio/1/test", f"{own}/form", f"{own}/..%2Fpairs.csv"),
    ):
        assert listener.http.get(path).status_code == 404, path


def test_the_page_loads_nothing_from_elsewhere(table, serve):
    listener = Listener(serve(table).url, join=False)
    http = listener.http
    assert "default-src 'none'" in http.get("").headers["content-security-policy"]
    for path in ("", "style.css", "screens.js", "controls.js", "player.js", "server.js"):
        assert "://" not in http.get(path).raise_for_status().text


def test_listeners_cannot_reach_each_others_rounds(table, serve):
    test = serve(table)
    first, second = Listener(test.url, name="first"), Listener(test.url)
    rated = first.rating(77)
    first.rate(77)
    for rating in (rated | {"score": 1}, first.rating(1)):
        assert second.http.post("api/rating", json=rating).status_code == 404
        assert second.http.get(f"audio/{rating['round']}/test").status_code == 404
    second.http.cookies.clear()
    assert second.http.post("api/rating", json=first.rating(1)).status_code == 401
    assert second.reload() == {"stage": "welcome", "max_rounds": 6, "practice_rounds": 0}
    assert query(test.database, "SELECT listener, score FROM ratings") == [(1, 77)]


def test_a_rating_sent_twice_counts_once(table, serve):
    test = serve(table)
    listener = Listener(test.url)
    rating = listener.rating(61.5)
    after = listener.step("rating", **rating)
    assert query(test.database, "SELECT score FROM ratings") == [(61.5,)]
    assert listener.step("rating", **rating) == after
    assert listener.step("rating", **rating | {"score": 2}) == after == listener.reload()
    assert query(test.database, "SELECT score FROM ratings") == [(61.5,)]


def test_a_rating_that_cannot_be_stored_is_not_acknowledged(table, serve):
    test = serve(table)
    listener = Listener(test.url)
    away = test.database.rename(table.with_name("away"))
    assert listener.http.post("api/rating", json=listener.rating(9)).status_code == 503
    away.rename(test.database)
    assert listener.rate(9)["rated"] == 1


def test_bad_requests_are_refused_and_store_nothing(table, serve):
    test = serve(table)
    listener = Listener(test.url)
    good = listener.rating(50)
    scores = [-1, 100.1, float("nan"), float("inf"), 10**400, "50", True, None, [50]]
    bodies = [good | {"score": score} for score in scores]
    bodies += [good | {"test_plays": 0}, good | {"reference_plays": 10**30}, good | {"round": 1}]
    for content in [*map(json.dumps, bodies), "", "[]", "{", "[" * 15000, b"\xff\xfe\xfd"]:
        assert listener.http.post("api/rating", content=content, headers=JSON).status_code == 422
    assert listener.http.post("api/rating", content=json.dumps(good)).status_code == 415
    for body in ({"comments": "x" * 2001}, {"equipment": "=1"}, {"difficulty": 101}):
        assert listener.http.post("api/survey", json=body).status_code == 422
    assert listener.step("survey", comments="too early")["stage"] == "round"
    assert test.progress().n_ratings == 0
    assert query(test.database, "SELECT survey FROM listeners") == [(None,)]


def test_request_size_is_limited_whether_or_not_it_is_declared(table, serve):
    listener = Listener(serve(table).url)
    large = json.dumps(listener.rating(50) | {"padding": "x" * 20_000}).encode()
    for content in (large, iter([large[:10_000], large[10_000:]])):
        assert listener.http.post("api/rating", content=content, headers=JSON).status_code == 413
    assert listener.reload()["rated"] == 0


def test_control_characters_are_dropped_from_typed_text(table, serve):
    listener = Listener(serve(table).url, join=False)
    name = json.dumps({"name": "\x1b[31mZo\u00eb\0\ud800\n B"})
    listener.http.post("api/join", content=name, headers=JSON).raise_for_status()
    assert listener.step("stop")["name"] == "[31mZo\u00eb B"


def test_a_busy_port_is_named(table, serve, cli):
    port = httpx.URL(serve(table).url).port
    result = cli("listen", table, "--port", port)
    assert result.exit_code == 2
    assert f"Cannot listen on 127.0.0.1, port {port}" in result.stderr


def test_a_missing_extra_gets_its_install_line(table, monkeypatch):
    monkeypatch.setitem(sys.modules, "uvicorn", None)
    with pytest.raises(ImportError, match=r"pip install .*\[listen\]"):
        ListeningTest(table, port=0)
