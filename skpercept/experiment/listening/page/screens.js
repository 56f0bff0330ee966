// Which screen is shown. The server holds the listener's place; this file only follows it.

import { Player, Slider, silence } from "./controls.js";
import { Refusal, ask, fetchClip, notify } from "./server.js";

const $ = (id) => document.getElementById(id);
const count = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

let state; // The server's last answer.
let screen; // The id of the section in view.
let proceed; // What that section's main button does.
let busy = false; // A step is on its way to the server.
let newestRequest; // For audio; an older one that arrives late is dropped.

const sample = new Player($("sample"), refresh);
const reference = new Player($("reference"), refresh);
const test = new Player($("test"), refresh);
const score = new Slider($("score"), refresh);
const questions = ["difficulty", "confidence", "tiredness"].map((id) => new Slider($(id)));

function show(id, action) {
  silence();
  screen = id;
  proceed = action;
  for (const section of document.querySelectorAll("section")) section.hidden = section.id !== id;
  $(id).querySelector("h1").focus();
  refresh();
}

/** What the listener must still do before going on, if anything. */
function missing() {
  if (screen === "volume" && !sample.plays) return "Play the sample.";
  if (screen !== "round") return "";
  if (!reference.heard && !test.heard) return "Listen to both clips, all the way through.";
  if (!reference.heard) return "Now listen to the reference.";
  if (!test.heard) return "Now listen to the test.";
  return score.value === null ? "Set the slider." : "";
}

function refresh() {
  const button = $(screen)?.querySelector(".primary");
  if (button) button.disabled = busy || Boolean(missing());
  const hint = busy ? "Saving…" : missing();
  if ($("hint").textContent !== hint) $("hint").textContent = hint;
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
function loadClips(playersByRole) {
  const entries = Object.entries(playersByRole);
  for (const [, player] of entries) player.load(null);
  const request = Promise.all(entries.map(([role]) => fetchClip(state.round, role)));
  newestRequest = request;
  request.then(
    (blobs) => request === newestRequest && entries.forEach(([, player], i) => player.load(blobs[i])),
    (error) => request === newestRequest && refused(error),
  );
}

function welcome() {
  const practice = state.practice_rounds ? `, after ${state.practice_rounds} for practice` : "";
  $("welcome-length").textContent =
    `You will compare pairs of short clips: up to ${count(state.max_rounds, "round")}${practice}.`;
  $("name").value = "";
  show("welcome", join);
}

function join() {
  step("join", { name: $("name").value });
}

function rate() {
  step("rating", {
    round: state.round,
    score: score.value,
    reference_plays: reference.plays,
    test_plays: test.plays,
  });
}

function round() {
  const kind = state.stage === "practice" ? "Practice" : "Round";
  $("count").textContent = `${kind} ${state.rated + 1} of ${state.total}`;
  $("progress").max = state.total;
  $("progress").value = state.rated;
  score.set(null);
  loadClips({ reference, test });
  show("round", rate);
}

/** A round, or the screen that comes before it. */
function approach() {
  const { stage, rated, total, practice_rounds, break_every } = state;
  if (rated === 0 && (stage === "practice" || !practice_rounds)) {
    loadClips({ reference: sample });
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
$("stop").addEventListener("click", () => show("leaving", () => show("round", rate)));
$("really-stop").addEventListener("click", () => step("stop", {}));
$("forget").addEventListener("click", () => step("forget", {}));

document.addEventListener("keydown", (event) => {
  if (event.defaultPrevented || event.altKey || event.ctrlKey || event.metaKey) return;
  const players = { volume: { s: sample }, round: { r: reference, t: test } }[screen];
  const player = players?.[event.key.toLowerCase()];
  if (player) {
    if (!event.repeat) player.toggle();
  } else if (event.key === "Enter") {
    if (event.target.matches("textarea")) return;
    if (event.repeat) event.preventDefault(); // A held key must not skip a break or the survey.
    else if (!event.target.matches("button")) submit(event);
  } else if (screen === "round") {
    score.press(event);
  }
});

step("state");
