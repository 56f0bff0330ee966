// A player loops the reference and the test at the same time, and mutes one of them. Its buttons
// choose which one is heard, so switching does not change the position.
"use strict";
const FADE_S = 0.004; // The time constant of the fade that keeps a switch from clicking.
const START_DELAY_S = 0.03; // Both sounds start this much later, so that they start together.
let context;
let playing = null;
let requests = 0; // Each stop adds one. Work that began before the latest stop then ends itself.

function decode(button) {
  const text = atob(document.getElementById(button.dataset.sound).src.split(",")[1]);
  return context.decodeAudioData(Uint8Array.from(text, (letter) => letter.charCodeAt(0)).buffer);
}

function stop() {
  requests += 1;
  if (!playing) return;
  choose(null);
  for (const { source } of playing.voices) source.stop(context.currentTime + 10 * FADE_S);
  playing = null;
}

function choose(chosen) {
  playing.chosen = chosen;
  for (const { button, volume } of playing.voices) {
    volume.gain.setTargetAtTime(button === chosen ? 1 : 0, context.currentTime, FADE_S);
    button.setAttribute("aria-pressed", button === chosen);
  }
}

async function start(player, chosen) {
  stop();
  const request = requests;
  context ??= new AudioContext();
  const buttons = [...player.querySelectorAll("button")];
  const [, ...buffers] = await Promise.all([context.resume(), ...buttons.map(decode)]);
  if (request !== requests) return;
  const slider = player.querySelector("input");
  const length = buffers[0].duration;
  const offset = (slider.valueAsNumber % 1) * length;
  const when = context.currentTime + START_DELAY_S;
  const voices = buttons.map((button, index) => {
    const source = new AudioBufferSourceNode(context, { buffer: buffers[index], loop: true });
    const volume = new GainNode(context, { gain: 0 });
    source.connect(volume).connect(context.destination);
    source.start(when, offset);
    return { button, source, volume };
  });
  playing = { player, voices };
  choose(chosen);
  (function moveSlider() {
    if (request !== requests) return;
    slider.value = ((offset + Math.max(context.currentTime - when, 0)) / length) % 1;
    requestAnimationFrame(moveSlider);
  })();
}

for (const player of document.querySelectorAll(".player")) {
  const play = (button) => start(player, button).catch((error) => {
    player.querySelector("small").textContent = `This browser cannot play it: ${error.message}`;
  });
  for (const button of player.querySelectorAll("button")) {
    button.addEventListener("click", () => {
      if (playing?.player !== player) play(button);
      else if (playing.chosen === button) stop();
      else choose(button);
    });
  }
  player.querySelector("input").addEventListener("input", () => {
    if (playing?.player === player) play(playing.chosen);
  });
}
