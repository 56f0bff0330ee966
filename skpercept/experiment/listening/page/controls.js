// The buttons of a player, and the sliders.

/** Act on a click, but leave the focus where it was, so that Enter still means "next". */
export function onPress(button, action) {
  button.addEventListener("click", action);
  button.addEventListener("mousedown", (event) => event.preventDefault());
}

/** Show the state of one of a player's clips on its button. */
export function drawClip(button, player, index) {
  const playing = player.audible?.index === index;
  const heard = player.heard(index);
  button.disabled = !player.clips.length;
  button.classList.toggle("playing", playing);
  button.classList.toggle("heard", heard === 1);
  button.style.setProperty("--heard", heard);
  let status = heard === 1 ? "Heard" : "Play";
  if (playing) status = "Playing";
  setText(button.querySelector("small"), button.disabled ? "Loading" : status);
}

/** Only when it differs, or a screen reader would say it again. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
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
