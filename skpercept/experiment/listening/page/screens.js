// Which screen is shown. The server holds the listener's place; this file only follows it.

import { Slider, drawClip, onPress, setText } from "./controls.js";
import { Player, decode } from "./player.js";
import { Refusal, ask, fetchClip, notify } from "./server.js";

const $ = (id) => document.getElementById(id);
const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

let state; // The server's last answer.
let screen; // The id of the section in view.
let proceed; // What that section's main button does.
let busy = false; // A step is on its way to the server.
let newestRequest; // For audio; an older one that arrives late is dropped.

const [REFERENCE, TEST] = [0, 1];
const CLIP_BUTTONS = { sample: REFERENCE, reference: REFERENCE, test: TEST };
const player = new Player(refresh);
const score = new Slider($("score"), refresh);
const questions = ["difficulty", "confidence", "tiredness"].map((id) => new Slider($(id)));

function show(id, action) {
  player.stop();
  screen = id;
  proceed = action;
  for (const section of document.querySelectorAll("section")) section.hidden = section.id !== id;
  $(id).querySelector("h1").focus();
  refresh();
}

/** What the listener must still do before going on, if anything. */
function missing() {
  if (screen === "volume" && !player.plays(REFERENCE)) return "Play the sample.";
  if (screen !== "round") return "";
  const [reference, test] = [REFERENCE, TEST].map((clip) => player.heard(clip) === 1);
  if (!reference && !test) return "Listen to both clips until their rings are full.";
  if (!reference) return "Now listen to the reference until its ring is full.";
  if (!test) return "Now listen to the test until its ring is full.";
  return score.value === null ? "Set the slider." : "";
}

function refresh() {
  const button = $(screen)?.querySelector(".primary");
  if (button) button.disabled = busy || Boolean(missing());
  setText($("hint"), busy ? "Saving…" : missing());
  for (const [id, clip] of Object.entries(CLIP_BUTTONS)) drawClip($(id), player, clip);
  $("position").style.setProperty("--position", player.position);
  $("loop").setAttribute("aria-pressed", player.loop);
}

function refused(error) {
  // The round went to someone else, or was finished in another tab: ask where we are.
  if (error instanceof Refusal && error.status === 404) step("state");
  else notify(error.message);
}

async function step(name, body) {
  if (busy) return;
  busy = true;
  refresh();
  try {
    state = await ask(name, body);
    busy = false;
    follow();
  } catch (error) {
    busy = false;
    refresh();
    if (name === "state") notify(error.message);
    else refused(error);
  }
}

/** Hand over the clips together, so that neither one's loading time says anything. */
function loadClips(...roles) {
  player.load([]);
  const request = Promise.all(roles.map((role) => fetchClip(state.round, role).then(decode)));
  newestRequest = request;
  request.then(
    (buffers) => request === newestRequest && player.load(buffers),
    (error) => request === newestRequest && refused(error),
  );
}

function welcome() {
  const practice = state.practice_rounds ? `, after ${state.practice_rounds} for practice` : "";
  $("welcome-length").textContent =
    `You will compare pairs of short clips: up to ${count(state.max_rounds, "round")}${practice}.`;
  $("name").value = "";
  player.setLoop(false);
  show("welcome", join);
}

function join() {
  step("join", { name: $("name").value });
}

function rate() {
  step("rating", {
    round: state.round,
    score: score.value,
    reference_plays: player.plays(REFERENCE),
    test_plays: player.plays(TEST),
  });
}

function round() {
  const kind = state.stage === "practice" ? "Practice" : "Round";
  $("count").textContent = `${kind} ${state.rated + 1} of ${state.total}`;
  $("progress").max = state.total;
  $("progress").value = state.rated;
  score.set(null);
  loadClips("reference", "test");
  show("round", rate);
}

/** A round, or the screen that comes before it. */
function approach() {
  const { stage, rated, total, practice_rounds, break_every } = state;
  if (rated === 0 && (stage === "practice" || !practice_rounds)) {
    loadClips("reference");
    show("volume", round);
  } else if (rated === 0) {
    show("ready", round);
  } else if (stage === "round" && break_every && rated % break_every === 0) {
    $("break-count").textContent = `You have done ${rated} of ${count(total, "round")}.`;
    show("break", round);
  } else {
    round();
  }
}

function survey() {
  const form = $("survey").querySelector("form");
  form.reset();
  for (const question of questions) question.set(null);
  show("survey", () =>
    step("survey", {
      ...Object.fromEntries(questions.map(({ input, value }) => [input.id, value])),
      equipment: form.elements.equipment.value || null,
      comments: $("comments").value,
    }),
  );
}

function done() {
  $("thanks").textContent = state.name ? `Thank you, ${state.name}` : "Thank you";
  $("done-count").textContent = `${count(state.rated, "rating")} saved. You can close this page.`;
  show("done");
}

function follow() {
  const full = () => show("full", join);
  ({ welcome, practice: approach, round: approach, survey, done, full })[state.stage]();
}

function submit(event) {
  event.preventDefault();
  if (!busy && !missing()) proceed?.();
}

document.addEventListener("submit", submit);
for (const [id, clip] of Object.entries(CLIP_BUTTONS)) onPress($(id), () => player.toggle(clip));
onPress($("loop"), () => player.setLoop(!player.loop));
$("stop").addEventListener("click", () => show("leaving", () => show("round", rate)));
$("really-stop").addEventListener("click", () => step("stop", {}));
$("forget").addEventListener("click", () => step("forget", {}));

document.addEventListener("keydown", (event) => {
  if (event.defaultPrevented || event.altKey || event.ctrlKey || event.metaKey) return;
  const keys = { volume: { s: "sample" }, round: { r: "reference", t: "test", l: "loop" } }[screen];
  const button = keys?.[event.key.toLowerCase()];
  if (button) {
    if (!event.repeat) $(button).click();
  } else if (event.key === "Enter") {
    if (event.target.matches("textarea")) return;
    if (event.repeat) event.preventDefault(); // A held key must not skip a break or the survey.
    else if (!event.target.matches("button")) submit(event);
  } else if (screen === "round") {
    score.press(event);
  }
});

step("state");
