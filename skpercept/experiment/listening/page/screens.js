// Shows the screens of the test. The server keeps the listener's position, and answers each step
// with a state. This file shows the screen for that state.

import { Slider, onPress, setText, updateClipButton } from "./controls.js";
import { Player, decode } from "./player.js";
import { Refusal, fetchClip, notify, requestState } from "./server.js";

const $ = (id) => document.getElementById(id);
const countOf = (n, noun) => `${n} ${noun}${n === 1 ? "" : "s"}`;

const [REFERENCE, TEST] = [0, 1]; // The player's clips.
const CLIP_BUTTONS = { sample: REFERENCE, reference: REFERENCE, test: TEST };
// For each screen that has shortcuts, the id of the button that each key presses.
const SHORTCUTS = { volume: { s: "sample" }, round: { r: "reference", t: "test", l: "loop" } };

let state; // The server's last answer.
let screen; // The id of the section that is shown.
let mainAction; // What the main button of that section does.
let busy = false; // Whether a step is waiting for the server's answer.
let newestAudioRequest; // The answer to any older request is ignored.

const player = new Player(refresh);
const score = new Slider($("score"), refresh);
const surveySliders = ["difficulty", "confidence", "tiredness"].map((id) => new Slider($(id)));

function show(id, action) {
  player.stop();
  screen = id;
  mainAction = action;
  for (const section of document.querySelectorAll("section")) section.hidden = section.id !== id;
  $(id).querySelector("h1").focus();
  refresh();
}

/** What the listener must still do before they can continue, or "" if nothing. */
function remainingTask() {
  if (screen === "volume" && !player.playCount(REFERENCE)) return "Play the sample.";
  if (screen !== "round") return "";
  const heardReference = player.heardShare(REFERENCE) === 1;
  const heardTest = player.heardShare(TEST) === 1;
  if (!heardReference && !heardTest) return "Listen to both clips until their rings are full.";
  if (!heardReference) return "Now listen to the reference until its ring is full.";
  if (!heardTest) return "Now listen to the test until its ring is full.";
  return score.value === null ? "Set the slider." : "";
}

/** Update the buttons, the hint and the playback position. */
function refresh() {
  const button = $(screen)?.querySelector(".primary");
  if (button) button.disabled = busy || Boolean(remainingTask());
  setText($("hint"), busy ? "Saving…" : remainingTask());
  for (const [id, clip] of Object.entries(CLIP_BUTTONS)) updateClipButton($(id), player, clip);
  $("position").style.setProperty("--position", player.position);
  $("loop").setAttribute("aria-pressed", player.loop);
}

function handleError(error) {
  // 404 means that the round is no longer this listener's, for example because they were idle and
  // it went to someone else. The server knows what they should do now.
  if (error instanceof Refusal && error.status === 404) takeStep("state");
  else notify(error.message);
}

/** Send a step to the server, and show the screen for its answer. */
async function takeStep(name, body) {
  if (busy) return;
  busy = true;
  refresh();
  try {
    state = await requestState(name, body);
    busy = false;
    SHOW_STAGE[state.stage]();
  } catch (error) {
    busy = false;
    refresh();
    if (name === "state") notify(error.message);
    else handleError(error);
  }
}

/** Give the player all clips at once, so that their loading times reveal nothing about either. */
function loadClips(...roles) {
  player.load([]);
  const request = Promise.all(roles.map((role) => fetchClip(state.round, role).then(decode)));
  newestAudioRequest = request;
  request.then(
    (buffers) => {
      if (request === newestAudioRequest) player.load(buffers);
    },
    (error) => {
      if (request === newestAudioRequest) handleError(error);
    },
  );
}

function join() {
  takeStep("join", { name: $("name").value });
}

function rate() {
  takeStep("rating", {
    round: state.round,
    score: score.value,
    reference_plays: player.playCount(REFERENCE),
    test_plays: player.playCount(TEST),
  });
}

function showWelcome() {
  const practice = state.practice_rounds ? `, after ${state.practice_rounds} for practice` : "";
  $("welcome-length").textContent =
    `You will compare pairs of short clips: up to ${countOf(state.max_rounds, "round")}${practice}.`;
  $("name").value = "";
  player.setLoop(false);
  show("welcome", join);
}

function showRound() {
  const kind = state.stage === "practice" ? "Practice" : "Round";
  $("count").textContent = `${kind} ${state.rated + 1} of ${state.total}`;
  $("progress").max = state.total;
  $("progress").value = state.rated;
  score.set(null);
  loadClips("reference", "test");
  show("round", rate);
}

/** Show the next round, or first the volume check, the end of the practice or a break if it is due. */
function showRoundOrInterlude() {
  const { stage, rated, total, practice_rounds, break_every } = state;
  if (rated === 0 && (stage === "practice" || !practice_rounds)) {
    loadClips("reference");
    show("volume", showRound);
  } else if (rated === 0) {
    show("ready", showRound);
  } else if (stage === "round" && break_every && rated % break_every === 0) {
    $("break-count").textContent = `You have done ${rated} of ${countOf(total, "round")}.`;
    show("break", showRound);
  } else {
    showRound();
  }
}

function showSurvey() {
  const form = $("survey").querySelector("form");
  form.reset();
  for (const slider of surveySliders) slider.set(null);
  show("survey", () =>
    takeStep("survey", {
      ...Object.fromEntries(surveySliders.map(({ input, value }) => [input.id, value])),
      equipment: form.elements.equipment.value || null,
      comments: $("comments").value,
    }),
  );
}

function showThanks() {
  $("thanks").textContent = state.name ? `Thank you, ${state.name}` : "Thank you";
  $("done-count").textContent = `${countOf(state.rated, "rating")} saved. You can close this page.`;
  show("done");
}

const SHOW_STAGE = {
  welcome: showWelcome,
  practice: showRoundOrInterlude,
  round: showRoundOrInterlude,
  survey: showSurvey,
  done: showThanks,
  full: () => show("full", join),
};

function submit(event) {
  event.preventDefault();
  if (!busy && !remainingTask()) mainAction?.();
}

document.addEventListener("submit", submit);
for (const [id, clip] of Object.entries(CLIP_BUTTONS)) onPress($(id), () => player.toggle(clip));
onPress($("loop"), () => player.setLoop(!player.loop));
$("stop").addEventListener("click", () => show("leaving", () => show("round", rate)));
$("really-stop").addEventListener("click", () => takeStep("stop", {}));
$("forget").addEventListener("click", () => takeStep("forget", {}));

document.addEventListener("keydown", (event) => {
  if (event.defaultPrevented || event.altKey || event.ctrlKey || event.metaKey) return;
  const buttonId = SHORTCUTS[screen]?.[event.key.toLowerCase()];
  if (buttonId) {
    if (!event.repeat) $(buttonId).click();
  } else if (event.key === "Enter") {
    if (event.target.matches("textarea")) return;
    if (event.repeat) event.preventDefault(); // Holding the key must not skip a break or the survey.
    else if (!event.target.matches("button")) submit(event);
  } else if (screen === "round") {
    score.handleKey(event);
  }
});

takeStep("state");
