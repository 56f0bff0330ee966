// The play buttons and the sliders.

import { notify } from "./server.js";

const LONG_ENOUGH_S = 10; // A longer clip need not be played to its end.
const players = [];

export function silence() {
  for (const player of players) player.audio.pause();
}

/** A button that plays one clip from its start, and knows whether it has been heard. */
export class Player {
  constructor(button, onChange) {
    this.button = button;
    this.onChange = onChange;
    // An audio element, since the mute switch of an iPhone silences Web Audio.
    this.audio = new Audio();
    for (const event of ["play", "pause", "ended", "timeupdate"]) {
      this.audio.addEventListener(event, () => this.update());
    }
    button.addEventListener("click", () => this.toggle());
    // A click leaves the focus where it was, so that Enter still means "next".
    button.addEventListener("mousedown", (event) => event.preventDefault());
    players.push(this);
  }

  /** Take a new clip; with none, wait for one. */
  load(blob) {
    if (this.url) URL.revokeObjectURL(this.url);
    this.url = blob && URL.createObjectURL(blob);
    if (blob) this.audio.src = this.url;
    else this.audio.removeAttribute("src");
    this.audio.load();
    this.plays = 0;
    this.heard = false;
    this.update();
  }

  toggle() {
    if (!this.url) return;
    const wasPlaying = !this.audio.paused;
    silence();
    if (wasPlaying) return;
    this.audio.currentTime = 0;
    this.plays += 1;
    this.audio.play().catch((error) => {
      if (error.name !== "AbortError") notify(`The clip will not play: ${error.message}`);
    });
  }

  update() {
    const { audio, button } = this;
    const playing = !audio.paused && !audio.ended;
    if (this.plays && (audio.ended || audio.currentTime >= LONG_ENOUGH_S)) this.heard = true;
    button.disabled = !this.url;
    button.classList.toggle("playing", playing);
    button.classList.toggle("heard", this.heard);
    button.style.setProperty("--length", `${audio.duration || 0}s`);
    let status = this.heard ? "Heard" : "Play";
    if (playing) status = "Playing";
    button.querySelector("small").textContent = this.url ? status : "Loading";
    this.onChange();
  }
}

/** A range input that has no value until it is touched, so that its start suggests nothing. */
export class Slider {
  constructor(input, onChange = () => {}) {
    this.input = input;
    this.onChange = onChange;
    // A tap on the very middle moves nothing, and so fires no input event.
    for (const event of ["input", "pointerup"]) {
      input.addEventListener(event, () => this.set(input.valueAsNumber));
    }
    input.addEventListener("keydown", (event) => this.press(event));
  }

  /** Browsers disagree on the keyboard step of a continuous slider, so it is set here. */
  press(event) {
    const step = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1, PageDown: -10, PageUp: 10 };
    const from = this.value ?? 50;
    const to = { Home: 0, End: 100 }[event.key] ?? from + step[event.key] * (event.shiftKey ? 10 : 1);
    if (Number.isNaN(to) || event.altKey || event.ctrlKey || event.metaKey) return;
    event.preventDefault();
    this.input.focus();
    this.set(Math.min(100, Math.max(0, to)));
  }

  set(value) {
    const unset = value === null;
    const box = this.input.parentElement;
    this.value = unset ? null : Math.round(value * 10) / 10;
    this.input.value = value ?? 50;
    this.input.setAttribute("aria-valuetext", unset ? "not set" : Math.round(value));
    box.classList.toggle("unset", unset);
    box.style.setProperty("--share", (value ?? 0) / 100);
    box.querySelector("output").textContent = unset ? "–" : Math.round(value);
    this.onChange();
  }
}
