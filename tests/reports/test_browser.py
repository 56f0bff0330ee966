"""The evaluation's report, in real Chromium."""

import numpy as np
import pytest
from playwright.sync_api import expect

from skpercept.evaluation import evaluate
from tests.sounds import melody

# Measures the spectrum of the page's audio output. level(low, high) is a range's peak in dB.
TAP = """
const connect = AudioNode.prototype.connect;
AudioNode.prototype.connect = function (to) {
  if (to instanceof AudioDestinationNode) {
    window.tap ??= new AnalyserNode(this.context, { smoothingTimeConstant: 0 });
    connect.call(this, window.tap);
  }
  return connect.call(this, to);
};
window.level = (low, high) => {
  const spectrum = new Float32Array(1024).fill(-200);
  window.tap?.getFloatFrequencyData(spectrum);
  const bin = (hz) => (2048 * hz) / (window.tap?.context.sampleRate ?? 48000);
  return Math.max(...spectrum.slice(bin(low), bin(high)));
};
"""


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    """Each test has a whistle at 19 kHz."""
    sound = melody(4.0)
    whistle = np.sin(2 * np.pi * 19000 * np.arange(len(sound)) / 44100)
    pairs = [((sound, 44100), (sound + gain * whistle, 44100)) for gain in (0.1, 0.15, 0.2)]
    ratings = {"pairs": pairs, "target": [10, 50, 30], "conditions": ["a" * 90, "b", "c"]}
    path = tmp_path_factory.mktemp("report") / "report.html"
    evaluate(ratings, metrics="euclidean", n_resamples=100).write_report(path, title="x" * 90)
    return path.as_uri()


def test_a_pair_plays_and_switches_in_place_on_a_phone(browser, report):
    page, problems = browser.new_page(viewport={"width": 360, "height": 700}), []
    page.on("pageerror", lambda error: problems.append(error))
    page.on("console", lambda message: problems.append(message.text))
    page.on("request", lambda asked: asked.url == report or problems.append(asked.url))
    page.add_init_script(TAP)
    page.goto(report)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    right_edges = "[...document.querySelectorAll('td')].map(td => td.getBoundingClientRect().right)"
    assert max(page.evaluate(right_edges)) <= 360

    def until(condition):
        for _ in range(600):
            if page.evaluate(condition):
                return
            page.wait_for_timeout(25)
        pytest.fail(f"never true: {condition}")

    first, second = page.get_by_role("group").all()[:2]
    first.get_by_role("button", name="Reference").click()
    until("level(100, 4000) > -60 && level(18500, 19500) < -70")
    until("document.querySelector('.player input').valueAsNumber > 0.1")
    before, after = first.evaluate(
        """async (player) => {
          const slider = player.querySelector("input"), before = slider.valueAsNumber;
          player.querySelectorAll("button")[1].click();
          await new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)));
          return [before, slider.valueAsNumber];
        }"""
    )
    assert (after - before) % 1 < 0.5
    until("level(18500, 19500) > -50")
    second.get_by_role("button", name="Test").click()
    expect(second.get_by_role("button", pressed=True)).to_have_text("Test")
    expect(page.get_by_role("button", pressed=True)).to_have_count(1)
    second.get_by_role("button", name="Test").click()
    until("level(0, 20000) < -120")
    assert problems == []
