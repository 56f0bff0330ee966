"""The page, in real Chromium."""

import shlex
import signal

import httpx
import numpy as np
import pytest
from playwright.sync_api import expect

from skpercept import load_metric, load_ratings
from tests.listening.support import Listener, judge, listen_process, query, write_ladder

MARKUP = "<img src=x onerror=alert(1)>"
expect.set_options(timeout=30_000)


def expect_screen(page, title):
    expect(page.get_by_role("heading")).to_have_text(title)


def hear(page, clip, press):
    expect(page.locator(f"#{clip}")).to_be_enabled()
    press()
    for _ in range(100):  # `expect` alone would look only every half second by now.
        if page.inner_text(f"#{clip} small") == "Heard":
            break
        page.wait_for_timeout(20)
    expect(page.locator(f"#{clip} small")).to_have_text("Heard")


def hear_by_keyboard(page):
    hear(page, "reference", lambda: page.keyboard.press("r"))
    hear(page, "test", lambda: page.keyboard.press("t"))


def start_by_keyboard(page, name=""):
    expect_screen(page, "How alike do two clips sound?")
    page.keyboard.press("Tab")
    page.keyboard.type(name)
    page.keyboard.press("Enter")
    expect_screen(page, "Set your volume")
    expect(page.get_by_role("button", name="The volume is right")).to_be_disabled()
    hear(page, "sample", lambda: page.keyboard.press("s"))
    page.keyboard.press("Enter")


@pytest.mark.slow
def test_a_whole_test_by_keyboard_trains_a_metric(tmp_path, open_page, cli):
    table = write_ladder(tmp_path, n_clips=3, seconds=0.1)
    with listen_process(table, "--ratings-per-pair", 1, "--break-every", 5) as (process, url):
        page = open_page(url)
        served = {}
        page.on("request", lambda request: served.update({request.url.split("/")[-1]: request.url}))

        def do_round(title):
            expect_screen(page, title)
            hear_by_keyboard(page)
            score = judge(
                *(page.request.get(served[role]).body() for role in ("reference", "test"))
            )
            page.keyboard.press("Home")
            for key in ["PageUp"] * (score // 10) + ["ArrowRight"] * (score % 10):
                page.keyboard.press(key)
            page.keyboard.press("Enter")

        start_by_keyboard(page, MARKUP)
        for number in (1, 2, 3):
            do_round(f"Practice {number} of 3")
        expect_screen(page, "That was the practice")
        page.keyboard.press("Enter")
        for number in range(1, 10):
            if number == 3:
                expect_screen(page, "Round 3 of 9")
                page.reload()
            if number == 6:
                expect_screen(page, "Time for a break")
                page.keyboard.press("Enter")
            do_round(f"Round {number} of 9")
        expect_screen(page, "A few last questions")
        for key in ("Tab", "End", "Tab", "Tab", "Tab", "Space", "Tab", "o", "k", "Tab", "Enter"):
            page.keyboard.press(key)
        expect_screen(page, f"Thank you, {MARKUP}")
        assert page.locator("img").count() == 0

        process.send_signal(signal.SIGINT)
        conditions, notes = process.communicate(timeout=60)
    assert process.returncode == 0
    assert ["mild", "3", "3", "50.0", "0.0"] in map(str.split, conditions.splitlines())
    data = load_ratings(tmp_path / "ratings.csv")
    assert list(100 - data.target) == [100, 50, 10] * 3

    assert cli("export", table, "--screen", "--listeners", tmp_path / "people.csv").exit_code == 0
    assert (
        f"{MARKUP},9,3,0,100.0,True,100.0,,,headphones,ok" in (tmp_path / "people.csv").read_text()
    )

    _, *train = shlex.split(notes.splitlines()[-1])  # The line that the user is told to run.
    result = cli(*train, "--jobs", 1)
    assert result.exit_code == 0, result.stderr
    predicted = load_metric(train[-1]).predict(data.pairs)  # In-sample.
    assert (np.diff(predicted.reshape(3, 3)) > 0).all()


def test_on_a_phone(table, serve, open_page):
    test = serve(table, secret=True)
    phone = {"viewport": {"width": 320, "height": 640}, "has_touch": True, "is_mobile": True}
    page = open_page(test.url, **phone)

    def tap(name):
        assert page.evaluate("document.documentElement.scrollWidth") == 320
        page.get_by_role("button", name=name).tap()

    for name in ("Start", "Sample", "The volume is right"):
        tap(name)
    next_round, slider = page.get_by_role("button", name="Next"), page.get_by_role("slider")
    slider.tap()
    hear(page, "test", lambda: tap("Test"))
    expect(next_round).to_be_disabled()
    hear(page, "reference", lambda: tap("Reference"))
    tap("Next")

    expect_screen(page, "Round 2 of 6")
    hear(page, "reference", lambda: tap("Reference"))
    hear(page, "test", lambda: tap("Test"))
    expect(next_round).to_be_disabled()
    slider.tap(position={"x": slider.bounding_box()["width"] * 0.8, "y": 20})
    for name in ("Stop early", "Keep listening", "Next"):
        tap(name)
    expect_screen(page, "Round 3 of 6")
    for name in ("Stop early", "Yes, stop", "Finish", "another listener"):
        tap(name)
    expect_screen(page, "How alike do two clips sound?")
    scores = query(test.database, "SELECT score FROM ratings ORDER BY id")
    assert scores == [(pytest.approx(50, abs=1),), (pytest.approx(83, abs=3),)]


@pytest.mark.slow
def test_a_clip_that_is_cut_off_is_not_heard(tmp_path, serve, open_page):
    page = open_page(serve(write_ladder(tmp_path, n_clips=1, seconds=30)).url)
    for name in ("Start", "Sample", "The volume is right", "Reference", "Test", "Test"):
        page.get_by_role("button", name=name).click()
    page.keyboard.press("End")
    expect(page.locator("#round .clip small")).to_have_text(["Play", "Play"])
    expect(page.get_by_role("button", name="Next")).to_be_disabled()


@pytest.mark.slow
def test_the_page_waits_out_a_stopped_server(table, serve, open_page):
    with serve(table) as test:
        page = open_page(test.url)
        start_by_keyboard(page)
        hear_by_keyboard(page)
    page.keyboard.press("End")
    page.keyboard.press("Enter")
    expect(page.get_by_role("alert")).to_contain_text("Cannot reach the server")
    serve(table, port=httpx.URL(test.url).port)
    expect_screen(page, "Round 2 of 6")
    expect(page.get_by_role("alert")).to_be_hidden()
    assert query(test.database, "SELECT score FROM ratings") == [(100,)]


@pytest.mark.slow
def test_a_listener_with_nothing_to_rate_can_try_again(table, serve, open_page):
    test = serve(table, ratings_per_pair=1)
    first = Listener(test.url)
    page = open_page(test.url)
    page.get_by_role("button", name="Start").click()
    expect_screen(page, "Nothing to rate just now")
    first.step("stop")
    page.get_by_role("button", name="Try again").click()
    expect_screen(page, "Set your volume")
