// Requests to the server. Repeating a request does no harm, so each is retried until it is answered.

import { setText } from "./controls.js";

const RETRY_MS = 1000;
const STEP_TIMEOUT_MS = 20_000;
const AUDIO_TIMEOUT_MS = 180_000;

/** The server refused the request with a 4xx status, so retrying cannot help. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Show a message at the top of the page, or hide it if the message is "". */
export function notify(message) {
  const notice = document.getElementById("notice");
  setText(notice, message);
  notice.hidden = !message;
}

async function fetchWithRetries(path, options, timeoutMs, read) {
  for (;;) {
    try {
      const response = await fetch(path, { ...options, signal: AbortSignal.timeout?.(timeoutMs) });
      if (response.ok) {
        const content = await read(response);
        notify("");
        return content;
      }
      if (response.status < 500) throw new Refusal(response.status, await response.text());
      notify("The server has a problem. Please tell the person who runs the test. Still trying…");
    } catch (error) {
      if (error instanceof Refusal) throw error;
      notify("Cannot reach the server. Keep this page open, and it will continue by itself.");
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}

/** Send a step, or a GET request if there is no body. Resolves to the listener's new state. */
export function requestState(step, body) {
  const options = body && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  };
  return fetchWithRetries(`api/${step}`, options, STEP_TIMEOUT_MS, (response) => response.json());
}

/** Resolves to the WAV file of a round's "reference" or "test". */
export function fetchClip(round, role) {
  return fetchWithRetries(`audio/${round}/${role}`, {}, AUDIO_TIMEOUT_MS, (response) => response.arrayBuffer());
}
