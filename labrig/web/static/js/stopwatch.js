// The stopwatch. Its times are those of the touch itself, so no delay of the network or the page is in them.

import { newRequestId } from "./api.js";
import { button, capital, h, takesKeys, write } from "./dom.js";
import { keep, recall } from "./storage.js";
import { decimal, t } from "./words.js";

const BOUNCE = 300; // ms; a press so soon after another is a wet finger's second touch

// A monotonic clock in ms. performance.now() restarts with each page and may stop while a phone sleeps, so the system
// clock measures only the intervals in which the page is hidden or unloaded.
const getSystemOffset = () => Date.now() - performance.now();
let clockOffset = getSystemOffset() + (recall("clock-skew") ?? 0);
let systemOffsetWhenHidden = getSystemOffset();

function saveClockSkew() {
  systemOffsetWhenHidden = getSystemOffset();
  keep("clock-skew", clockOffset - systemOffsetWhenHidden);
}

addEventListener("pagehide", saveClockSkew);
addEventListener("visibilitychange", () => {
  if (!document.hidden) clockOffset += Math.max(getSystemOffset() - systemOffsetWhenHidden, 0);
  saveClockSkew();
});

const moment = (steady = performance.now()) => ({ wall: steady + clockOffset });

const secondsBetween = (a, b) => (b.wall - a.wall) / 1000;

export class Stopwatch {
  #pressed = -Infinity;

  /** `answer(values, request)` saves a time, and `used()` is told of each press. */
  constructor(session, { answer, used }, signal) {
    Object.assign(this, { session, answer, used });
    this.face = h("span.face", { "aria-hidden": "true" });
    this.verb = h("span.verb");
    this.call = h("p.call", { "aria-live": "polite" });
    this.button = h("button.watch", { type: "button" }, this.face, this.verb);
    this.reset = button(t("reset"), () => this.#run(null), "quiet.link");
    this.hint = h("p.hint");
    this.due = h("p.hint");
    this.element = h("div.stopwatch", {}, this.call, this.button, this.due, h("div.under", {}, this.hint, this.reset));
    this.button.addEventListener("pointerdown", (event) => event.button === 0 && this.#press(event));
    this.button.addEventListener("touchstart", (event) => event.preventDefault()); // or its click would hit the next step
    this.button.addEventListener("click", (event) => event.detail === 0 && !event.pointerType && this.#press(event)); // a screen reader
    addEventListener("keydown", (event) => this.#key(event), { signal });
    const ticking = setInterval(() => this.#tick(), 100);
    signal.addEventListener("abort", () => clearInterval(ticking));
  }

  /** `run` names what is being timed: a field of a point, or a drain-down by the request that started it. */
  show(field, run, isLast) {
    Object.assign(this, { field, run, isLast });
    const lap = field.kind === "lap";
    const elsewhere = lap && Boolean(run) && !this.#started;
    this.button.disabled = elsewhere;
    this.button.classList.toggle("running", Boolean(this.#started));
    this.reset.hidden = lap || !this.#started;
    write(this.verb, t(!this.#started && !elsewhere ? "start" : lap && !isLast ? "lap" : "stop"));
    const due = Number(field.default) > 0; // only the simulated rig offers a time
    write(this.due, due ? t("due_at", { time: decimal(field.default) }) : "");
    write(this.call, capital(field.title));
    write(this.hint, t(elsewhere ? "watch_elsewhere" : "watch_hint"));
    this.#tick();
  }

  /** A watch that was left running is not for a later try at the same point. */
  forget() {
    keep(`stopwatch:${this.session}`, null);
  }

  get key() {
    return `${this.field.kind}:${this.session}`;
  }

  get #started() {
    const kept = recall(this.key);
    return kept && kept.run === this.run ? kept.start : null;
  }

  #run(start) {
    keep(this.key, start && { run: this.run, start });
    this.show(this.field, this.run, this.isLast);
    this.button.focus({ preventScroll: true });
  }

  #key(event) {
    const onWatch = event.target === this.button;
    if (!this.button.isConnected || !(event.key === " " || (onWatch && event.key === "Enter"))) return;
    if (!onWatch && takesKeys(event.target)) return;
    event.preventDefault();
    this.button.focus();
    if (!event.repeat) this.#press(event);
  }

  #press({ timeStamp }) {
    if (this.button.disabled || timeStamp - this.#pressed < BOUNCE) return;
    this.#pressed = timeStamp;
    this.used();
    navigator.vibrate?.(30);
    const [now, start, { name, kind }] = [moment(timeStamp), this.#started, this.field];
    if (start) {
      if (kind !== "lap") keep(this.key, null);
      this.answer({ [name]: secondsBetween(start, now).toFixed(2) + " s" });
    } else if (kind === "lap") {
      const request = newRequestId();
      keep(this.key, { run: request, start: now });
      this.answer({ [name]: "0" }, request);
    } else this.#run(now);
  }

  #tick() {
    if (!this.field) return;
    const start = this.#started;
    const seconds = start ? Math.max(secondsBetween(start, moment()), 0) : 0;
    write(this.face, this.button.disabled ? "–" : `${decimal(seconds.toFixed(1))} ${t("seconds")}`);
  }
}
