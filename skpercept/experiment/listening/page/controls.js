// The play buttons and the sliders.

const KEY_STEPS = { ArrowLeft: -1, ArrowDown: -1, ArrowRight: 1, ArrowUp: 1, PageDown: -10, PageUp: 10 };
const KEY_POSITIONS = { Home: 0, End: 100 };

/** Handle a click without moving the focus to the button, so that Enter still means "next". */
export function onPress(button, action) {
  button.addEventListener("click", action);
  button.addEventListener("mousedown", (event) => event.preventDefault());
}

/** Show on a clip's button whether it is playing, and how much of it has been heard. */
export function updateClipButton(button, player, index) {
  const playing = player.playing?.index === index;
  const heard = player.heardShare(index);
  button.disabled = !player.clips.length;
  button.classList.toggle("playing", playing);
  button.classList.toggle("heard", heard === 1);
  button.style.setProperty("--heard", heard);
  let status = heard === 1 ? "Heard" : "Play";
  if (playing) status = "Playing";
  setText(button.querySelector("small"), button.disabled ? "Loading" : status);
}

/** Set the text only if it has changed. Otherwise a screen reader would read it out again. */
export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

/** A range input that has no value until it is touched, so that it does not suggest an answer. */
export class Slider {
  constructor(input, onChange = () => {}) {
    this.input = input;
    this.onChange = onChange;
    // A tap exactly in the middle does not move the handle, so it fires no input event.
    for (const event of ["input", "pointerup"]) {
      input.addEventListener(event, () => this.set(input.valueAsNumber));
    }
    input.addEventListener("keydown", (event) => this.handleKey(event));
  }

  /** Move by the keyboard. Browsers would each use their own step for a continuous slider. */
  handleKey(event) {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    let to;
    if (event.key in KEY_POSITIONS) to = KEY_POSITIONS[event.key];
    else if (event.key in KEY_STEPS) to = (this.value ?? 50) + KEY_STEPS[event.key] * (event.shiftKey ? 10 : 1);
    else return;
    event.preventDefault();
    this.input.focus();
    this.set(Math.min(100, Math.max(0, to)));
  }

  /** Set a value from 0 to 100, or null for none. */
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
