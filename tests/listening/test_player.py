"""What the page really plays in Chromium, recorded sample by sample on the audio thread."""

import numpy as np
import pytest
import soundfile
from playwright.sync_api import expect

RATE = 48000
TONE_HZ = 220

# Whatever the page sends to the speakers goes through a recorder.
RECORDER = """
const connect = AudioNode.prototype.connect;
const code = `registerProcessor("tap", class extends AudioWorkletProcessor {
  process([input]) {
    this.port.postMessage([0, 1].map((i) => input[i] ?? new Float32Array(128)));
    return true;
  }
})`;
let tap;
window.blocks = [];
window.AudioContext = class extends AudioContext {
  constructor() {
    super({ sampleRate: 48000 }); // The clips' own, so that nothing is resampled.
    const url = URL.createObjectURL(new Blob([code], { type: "text/javascript" }));
    window.tapped = this.audioWorklet.addModule(url).then(() => {
      tap = new AudioWorkletNode(this, "tap");
      tap.port.onmessage = (event) => blocks.push(event.data);
      connect.call(tap, this.destination);
    });
  }
};
AudioNode.prototype.connect = function (target) {
  return connect.call(this, target instanceof AudioDestinationNode ? tap : target);
};
// Press keys at times of the recording, which a busy machine cannot stretch as it does waits.
window.perform = async (script, seconds) => {
  const until = async (time) => {
    while (blocks.length * 128 < time * 48000) await new Promise((go) => setTimeout(go, 1));
  };
  blocks.length = 0;
  for (const [time, key] of script) {
    await until(time);
    document.body.dispatchEvent(new KeyboardEvent("keydown", { key, bubbles: true }));
  }
  await until(seconds);
  return [0, 1].map((i) => blocks.flatMap((block) => [...block[i]]).join());
};
"""


@pytest.fixture
def perform(tmp_path, serve, open_page):
    """Open a round of one second. On the left, both clips are a ramp that tells the position. On
    the right they are one tone with opposite signs, between which a bare switch clicks loudest."""
    time_s = np.arange(RATE) / RATE
    for name, sign in (("a.wav", 1), ("b.wav", -1)):
        sound = [0.1 + 0.8 * time_s, sign * 0.5 * np.cos(2 * np.pi * TONE_HZ * time_s)]
        soundfile.write(tmp_path / name, np.transpose(sound), RATE, "FLOAT")
    (tmp_path / "pairs.csv").write_text("reference,test\na.wav,b.wav\n")
    # The page's own policy would refuse the recorder's script.
    page = open_page(serve(tmp_path / "pairs.csv").url, RECORDER, bypass_csp=True)
    page.evaluate("tapped")
    for name in ("Start", "Sample", "The volume is right"):
        page.get_by_role("button", name=name).click()
    expect(page.locator("#test")).to_be_enabled()
    page.evaluate("perform([], 0.2)")  # The sample dies away.

    def perform(script, seconds):
        channels = page.evaluate("([script, s]) => perform(script, s)", [script, seconds])
        return [np.array(channel.split(","), dtype=float) for channel in channels]

    perform.page = page
    return perform


def assert_no_click(left, right):
    """No step is steeper than the tone under a 5 ms raised cosine; a bare switch steps by 0.1+."""
    fade = np.pi / 2 / (0.005 * RATE)
    assert np.abs(np.diff(left)).max() < 2 * 0.9 * fade
    assert np.abs(np.diff(right)).max() < 0.5 * (2 * np.pi * TONE_HZ / RATE + 2 * fade)


def turns(left, right):
    """For each stretch at full level: which clip it is, and when its position was 0, in samples."""
    # Only at full level does the ramp rise at its own slope.
    steady = np.abs((left[40:] - left[:-40]) * RATE / 40 - 0.8) < 0.02
    found = []
    for start, stop in np.flatnonzero(np.diff(steady, prepend=0, append=0)).reshape(-1, 2):
        if stop - start > 0.01 * RATE:
            inside = np.arange(start + 60, stop - 20)
            position_s = (left[inside] - 0.1) / 0.8
            tone = 0.5 * np.cos(2 * np.pi * TONE_HZ * position_s)
            sign = np.sign(right[inside] @ tone)
            np.testing.assert_allclose(right[inside], sign * tone, atol=1e-3)
            found.append(("r" if sign > 0 else "t", np.median(inside - position_s * RATE)))
    return "".join(clip for clip, _ in found), np.array([origin for _, origin in found])


@pytest.mark.slow
def test_switching_keeps_the_position_without_a_click(perform):
    left, right = perform([(0, "r"), (0.3, "t"), (0.6, "r")], 1.4)
    clips, origins = turns(left, right)
    assert clips == "rtr"
    assert np.ptp(origins) < 0.5
    assert_no_click(left, right)
    assert np.ptp(np.flatnonzero(left)) == pytest.approx(RATE, abs=5)
    # The left is the same in both, as a hidden reference is, and still each switch is marked.
    sounding = np.trim_zeros(left)[RATE // 100 : -RATE // 100]
    assert np.count_nonzero(np.diff(sounding < 0.01)) == 4
    assert np.count_nonzero(sounding < 0.09) < 2 * 0.010 * RATE
    # Neither has had its whole second.
    expect(perform.page.locator("#round .clip small")).to_have_text(["Play", "Play"])


@pytest.mark.slow
def test_a_loop_goes_round_in_step_until_it_is_ended(perform):
    left, right = perform([(0, "l"), (0, "r"), (1.4, "t"), (2.4, "l")], 3.5)
    clips, origins = turns(left, right)
    assert clips == "rrtt"
    np.testing.assert_allclose(origins - origins[0], np.array([0, 1, 1, 2]) * RATE, atol=0.5)
    assert_no_click(left, right)
    assert np.ptp(np.flatnonzero(left)) == pytest.approx(3 * RATE, abs=5)
    expect(perform.page.locator("#round .clip small")).to_have_text(["Heard", "Heard"])


@pytest.mark.slow
def test_hammering_the_keys_and_stopping_do_not_click(perform):
    presses = [(0.2 + 0.002 * number, key) for number, key in enumerate("trtrtrtrt")]
    left, right = perform([(0, "l"), (0, "r"), *presses, (0.6, "t")], 1.2)
    clips, origins = turns(left, right)
    assert (clips[0], clips[-1]) == ("r", "t")
    assert np.ptp(origins) < 0.5
    assert_no_click(left, right)
    assert not left[-RATE // 10 :].any()
