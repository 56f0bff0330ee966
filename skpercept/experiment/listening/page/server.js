// Requests to the server. Each is safe to repeat, so each is repeated until it is answered.

import { setText } from "./controls.js";

const RETRY_MS = 1000;
const STEP_TIMEOUT_MS = 20_000;
const AUDIO_TIMEOUT_MS = 180_000;

/** The server understood the request and will not do it; asking again cannot help. */
export class Refusal extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

export function notify(message) {
  const notice = document.getElementById("notice");
  setText(notice, message);
  notice.hidden = !message;
}

async function persist(path, options, timeoutMs, read) {
  for (;;) {
    try {
      const response = await fetch(path, { ...options, signal: AbortSignal.timeout?.(timeoutMs) });
      if (response.ok) {
        const content = await read(response);
        notify("");
        return content;
      }
      if (response.status < 500) throw new Refusal(response.status, await response.text());
      notify("The server has a problem. Please tell whoever runs the test. Still trying…");
    } catch (error) {
      if (error instanceof Refusal) throw error;
      notify("Cannot reach the server. Keep this page open: it carries on by itself.");
    }
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}

/** Take a step, or with no body just ask; resolves to the listener's state. */
export function ask(step, body) {
  const options = body && {
    method: "POST",
    headers: { "Content-Type": "application/json" },
    body: JSON.stringify(body),
  };
  return persist(`api/${step}`, options, STEP_TIMEOUT_MS, (response) => response.json());
}

export function fetchClip(round, role) {
  return persist(`audio/${round}/${role}`, {}, AUDIO_TIMEOUT_MS, (response) => response.arrayBuffer());
}
