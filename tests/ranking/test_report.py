import shlex
import shutil
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
import soundfile

import skpercept
from skpercept._reports.ranking import spectrum_change_db
from skpercept.comparison import Scorer
from tests.ranking.conftest import RATE

# Records the peak of each sound that the page starts to play.
SPY = """
window.started = [];
const start = AudioBufferSourceNode.prototype.start;
AudioBufferSourceNode.prototype.start = function (...at) {
  started.push(this.buffer.getChannelData(0).reduce((a, b) => Math.max(a, b)));
  return start.apply(this, at);
};
"""


@pytest.mark.parametrize(("cut_off_hz", "treble_db"), [(3500, -40), (7000, 12), (800, -np.inf)])
def test_the_spectrum_changes_as_the_filter_does_whatever_the_level(cut_off_hz, treble_db):
    # The noise is followed by a long silence, which must not make the change look smaller.
    noise = np.r_[np.random.default_rng(0).normal(0, 0.1, 12000) * np.hanning(12000), [0] * 36000]
    gain_db = np.where(np.fft.rfftfreq(48000, 1 / 48000) > cut_off_hz, treble_db, 0)
    test = 0.1 * np.fft.irfft(np.fft.rfft(noise) * 10 ** (gain_db / 20))
    result = skpercept.compare(noise, test, sample_rate=48000, align=False)
    below, above = (
        result.frequencies_hz < 0.7 * cut_off_hz,
        result.frequencies_hz > 1.5 * cut_off_hz,
    )
    for match_level, level_db in (True, 0), (False, -20):
        change_db = spectrum_change_db(result, match_level=match_level)
        assert change_db[below] == pytest.approx(level_db, abs=0.1)
        if np.isfinite(treble_db):
            assert change_db[above] == pytest.approx(level_db + treble_db, abs=0.1)
        else:
            assert change_db[above].max() < -50


@pytest.fixture
def aligned(monkeypatch):
    """The clips of each pair that is decoded and aligned. No two pairs may be in memory at once."""
    pairs, in_memory, align = [], [], Scorer.align

    def note_and_align(scorer, reference, test):
        assert all(earlier() is None for earlier in in_memory)
        pair = align(scorer, reference, test)
        pairs.append((reference, test))
        in_memory.append(weakref.ref(pair))
        return pair

    monkeypatch.setattr(Scorer, "align", note_and_align)
    return pairs


@pytest.mark.slow
def test_a_pair_is_read_once_for_its_figure_and_its_player(folders, aligned, monkeypatch):
    ranking, compare_aligned = skpercept.rank("ref", "bad"), Scorer.compare_aligned

    def delete_and_compare(scorer, pair):
        Path(aligned[-1][1]).unlink()  # A second reading, by any route, would now fail.
        return compare_aligned(scorer, pair)

    aligned.clear()
    monkeypatch.setattr(Scorer, "compare_aligned", delete_and_compare)
    ranking.write_report("page.html")
    assert len(aligned) == len(set(aligned)) == 6
    assert Path("page.html").read_text(encoding="utf-8").count('class="player"') == 3

    with pytest.warns(UserWarning, match="leaves out a pair") as caught:
        ranking.write_report("page.html")
    assert len(caught) == 6


@pytest.mark.slow
def test_the_work_and_the_size_stop_growing_with_the_clips(folders, aligned):
    sizes = []
    for n_clips in (210, 630):
        for name in ("ref", "bad"):
            for clip in range(6, n_clips):
                shutil.copy(f"{name}/{clip % 6}.wav", f"{name}/{clip}.wav")
        ranking = skpercept.rank("ref", "bad")
        aligned.clear()
        ranking.write_report("page.html")
        assert 24 <= len(aligned) <= 24 + 3  # The clips of the figure, and three players.
        sizes.append(Path("page.html").stat().st_size)
    assert sizes[1] == pytest.approx(sizes[0], rel=0.05)


@pytest.mark.skipif(sys.platform == "win32", reason="names that Windows refuses")
@pytest.mark.slow
def test_a_browser_plays_the_worst_moment_and_shows_names_as_text(rank, browser):
    system, clip = "<img src=x onerror=alert(1)>$_$", "<b>&amp;$\\x$.wav"
    sound, _ = soundfile.read("ref/0.wav")
    sound = np.tile(sound, 20)
    soundfile.write(f"ref/{clip}", sound, RATE)
    soundfile.write(f"good/{clip}", sound, RATE)
    sound[10 * RATE : 11 * RATE] = np.random.default_rng(0).uniform(-0.9, 0.9, RATE)
    shutil.copytree("good", system)
    soundfile.write(f"{system}/{clip}", sound, RATE)
    words = ["ref", "good", system, "--report", "page.html"]
    assert rank(*words, "--no-follow-drift").exit_code == 0

    page, problems = browser.new_page(viewport={"width": 360, "height": 700}), []
    url = Path("page.html").absolute().as_uri()
    page.on("console", lambda message: problems.append(message.text))
    page.on("request", lambda asked: asked.url == url or problems.append(asked.url))
    page.add_init_script(SPY)
    page.goto(url)
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 4
    command, *paths = page.locator("dd code").all_inner_texts()
    assert shlex.split(command) == ["skpercept", "rank", *words, "--jobs", "1", "--no-follow-drift"]
    assert paths == [str(Path(folder).absolute()) for folder in words[:3]]
    player = page.get_by_role("group", name=f"Listen to {clip} by {system}")
    start_s, stop_s = map(float, player.locator("small").inner_text().split()[::2])
    assert start_s < 10 < 11 < stop_s
    for name in ("Test", "Reference"):
        player.get_by_role("button", name=name).click()
        player.get_by_role("button", name=name, pressed=True).wait_for()
    reference_peak, test_peak = page.evaluate("started")  # Switching restarted neither sound.
    assert 0 < reference_peak < test_peak
    assert problems == []
    page.close()
