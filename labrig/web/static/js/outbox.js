// Answers that the server has not confirmed yet. They outlast a reload, and are sent in order until it replies.
// Each has a request id, so sending one twice records it once.

import { Fault, newRequestId, pause } from "./api.js";
import { keep, recall } from "./storage.js";

const RETRY = 1; // seconds

const keyOf = (session) => `outbox:${session}`;

export const unsent = (session) => recall(keyOf(session), []).length;

export class Outbox {
  #sending = false;

  /** `post` sends an action. `on` has changed(), answered(action, outcome, dropped) and failed(error). */
  constructor(session, post, on, signal) {
    Object.assign(this, { key: keyOf(session), post, on, signal });
    addEventListener("storage", () => on.changed(), { signal }); // another tab of this browser shares it
  }

  get waiting() {
    return recall(this.key, []);
  }

  /** Its `place` on the page comes back with the reply, and is not sent. */
  add(action) {
    const request = action.request ?? newRequestId();
    keep(this.key, [...this.waiting, { ...action, request }]);
    this.on.changed();
    this.send();
  }

  async send() {
    if (this.#sending) return;
    this.#sending = true;
    while (this.waiting.length && !this.signal.aborted) {
      const [action] = this.waiting;
      const outcome = await this.#attempt(action);
      if (!outcome) continue;
      // What was to follow a refused answer cannot be saved either, and goes back to the user.
      const rest = this.waiting.filter((other) => other.request !== action.request);
      keep(this.key, outcome.saved && rest.length ? rest : null);
      this.on.answered(action, outcome, outcome.saved ? [] : rest);
    }
    this.#sending = false;
  }

  async #attempt(action) {
    try {
      return await this.post({ ...action, place: undefined });
    } catch (error) {
      if (error instanceof Fault)
        return { saved: false, refusals: { "": error.message }, questions: [], warnings: [], points: [] };
      this.on.failed(error);
      return pause(RETRY);
    }
  }
}
