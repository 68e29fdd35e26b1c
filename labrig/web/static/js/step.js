// The card of the step in hand: what to do, the control for it, and what is saved so far.

import { nextBatch, wayNames } from "./batch.js";
import { button, capital, fill, h, pills, takesKeys, whenChanged, write } from "./dom.js";
import { inputsOf, showRefusals } from "./fields.js";
import { notices } from "./notices.js";
import { checklist, progress } from "./progress.js";
import { headline } from "./results.js";
import { Stopwatch } from "./stopwatch.js";
import { keep, recall } from "./storage.js";
import { Drafts, typingForm } from "./typing.js";
import { t } from "./words.js";

const CAPTURE_PATIENCE = 120; // seconds

export class StepCard {
  #way = null; // the one that the user chose
  #capturing = false;
  #draw = whenChanged(() => this.#build());

  constructor(session, outbox, act, readouts, finish, signal) {
    Object.assign(this, { outbox, act, readouts });
    this.drafts = new Drafts(session);
    this.typesTimes = `types-times:${session}`; // kept from a typed time until the next press of the watch
    const answer = (values, request) => this.#answer(values, request);
    this.watch = new Stopwatch(session, { answer, used: () => keep(this.typesTimes, null) }, signal);
    addEventListener("keydown", (event) => this.#typeInstead(event), { signal });
    this.body = h("div.stack");
    this.feedback = h("div.stack", { role: "alert" });
    this.status = h("p.status", { role: "status" });
    this.back = button(t("back"), () => {
      this.#way = null; // the way of what is taken back comes first
      this.#send({ action: "back" });
    });
    this.redo = button("", () => this.#send({ action: "redo" }));
    this.finish = button(t("finish"), finish);
    const footer = h("footer", {}, this.back, this.redo, this.finish);
    this.element = h("section.card.step", {}, this.body, footer, this.status);
    // The second half of a double click, or a key held down, would accept the next step's values unseen.
    const ignore = (event) => (event.preventDefault(), event.stopPropagation());
    let editing = false; // the click before was in a field, where nothing is saved and each press counts
    const onclick = (event) => {
      if (event.detail > 1 && !editing && event.target.closest("button")) ignore(event);
      else editing = Boolean(event.target.closest(".field"));
    };
    this.element.addEventListener("click", onclick, true);
    this.element.addEventListener("keydown", (event) => event.repeat && event.key === "Enter" && ignore(event), true);
  }

  show(state) {
    const { step } = (this.state = state);
    const waiting = this.outbox.waiting;
    const timed = Object.assign({}, ...waiting.map((action) => action.values));
    const withTime = (field) =>
      ["lap", "stopwatch"].includes(field.kind) ? { ...field, waiting: timed[field.name] } : field;
    this.ways = step.ways.map((way) => way.map(withTime));
    this.place = `${step.point}:${step.number}`;
    this.fields = this.ways[wayNames(this.ways).findIndex(([name]) => name === this.#way)] ?? this.ways[0];
    this.batch = nextBatch(this.fields);
    this.#draw(this.place, this.fields, this.ways.length);
    this.#setWatch(waiting);
    this.back.disabled = !step.can_go_back;
    this.redo.hidden = !step.begun && !state.points.some((point) => point.excluded === null);
    this.finish.hidden = !state.results || step.begun || Boolean(step.started) || waiting.length > 0;
    write(this.redo, t(step.begun ? "start_again" : step.started ? "repeat_this" : "repeat_last"));
    this.element.classList.toggle("busy", waiting.length > 0);
    for (const input of inputsOf(this.body)) input.readOnly = waiting.length > 0;
    if (!waiting.length && (this.status.dataset.kind === "waiting" || this.toldAt !== step.position)) this.#tell("");
    this.after?.();
    if (waiting.length) this.#tell(t("not_saved_yet"), "waiting"); // also when an earlier lap has just been saved
  }

  /** With each event of the meters. When one of this step fails, its value can be typed at once. */
  meters(capturing) {
    this.readouts.bring(this.batch.fields, this.slot);
    if (!this.capture?.isConnected) return;
    const down = this.batch.fields.some((field) => this.readouts.isDown(field.readout));
    if (down && !this.wasDown) this.instead.open = true;
    this.wasDown = down;
    this.capture.classList.toggle("down", down);
    this.capture.setAttribute("aria-busy", capturing || this.#capturing);
    write(this.capture, t(capturing || this.#capturing ? "capturing" : "capture"));
  }

  /** The server's reply. It is shown once the card has caught up with the state that came with it. */
  answered(action, outcome, dropped = []) {
    const [place, values] = [
      action.place ?? this.place,
      Object.assign({}, action.values, ...dropped.map((other) => other.values)),
    ];
    const titles = Object.fromEntries(this.ways.flat().map((field) => [field.name, field.title]));
    if (outcome.saved) this.drafts.drop(place, Object.keys(values));
    else if (place === this.place) this.drafts.add(place, values);
    this.after = () => {
      this.after = null;
      const here = inputsOf(this.body).filter(
        (input) => !outcome.saved && place === this.place && input.name in values,
      );
      for (const input of here) input.value = values[input.name];
      const lost = Object.entries(values).filter(
        ([name, text]) => !outcome.saved && text && !here.some((input) => input.name === name),
      );
      this.#explain(
        action,
        outcome,
        dropped,
        lost.map(([name, text]) => `${titles[name] ?? name}: ${text}`),
      );
    };
  }

  #explain(action, outcome, dropped, lost) {
    const refusal = showRefusals(this.body, outcome.refusals);
    const told = { back: t("taken_back"), redo: t("take_again") }[action.action] ?? t("saved");
    this.#tell(outcome.saved ? told : t("not_saved"), outcome.saved ? "good" : "bad");
    const alarms = outcome.alarms ?? [];
    if (alarms.length) this.#tell(t("saved_but"), "alarm");
    else if (outcome.points.includes(this.state.results?.rows.at(-1).number))
      fill(this.status, told, " ", headline(this.state.results));
    const correct = () => {
      fill(this.feedback);
      this.#focus(inputsOf(this.body)[0], true);
    };
    const confirm = () => {
      fill(this.feedback);
      for (const again of [{ ...action, confirmed: true }, ...dropped]) this.outbox.add(again);
    };
    const warnings = action.confirmed ? [] : outcome.warnings;
    fill(this.feedback, notices({ refusal, lost, questions: outcome.questions, warnings, alarms }, correct, confirm));
    if (alarms.length) this.feedback.scrollIntoView({ block: "nearest" });
    const next = this.feedback.querySelector("button") ?? this.body.querySelector("[aria-invalid=true]");
    if (next) this.#focus(next, true);
    else if (document.activeElement === document.body) this.#focus();
  }

  #build() {
    const { step, steps } = this.state;
    const active = document.activeElement;
    const hadFocus = active === document.body || (this.element.contains(active) && active !== this.back);
    const onWays = Boolean(active.closest(".step .pills[role]")) && this.drawn === this.place;
    const names = wayNames(this.ways);
    const choose = (name) => {
      this.#way = name;
      this.show(this.state);
    };
    const ways =
      names.length > 1 &&
      pills(
        t("ways"),
        names.map(([name, title]) => [name, capital(title)]),
        names[this.ways.indexOf(this.fields)][0],
        choose,
      );
    [this.slot, this.instead, this.wasDown] = [h("div.readouts"), null, false];
    fill(this.feedback);
    fill(
      this.body,
      progress(step, steps),
      h("h2", {}, capital(step.title)),
      h("p.say", {}, step.say),
      ways,
      this.#controls(),
      this.feedback,
      checklist(this.fields, this.batch.fields),
    );
    this.meters(false);
    this.#setWatch(this.outbox.waiting);
    if (onWays) this.body.querySelector(":checked").focus();
    else if (hadFocus) this.#focus();
    if (this.drawn !== this.place && this.element.getBoundingClientRect().top < 0 && hadFocus)
      this.element.scrollIntoView();
    this.drawn = this.place;
  }

  #controls() {
    const { how, fields } = this.batch;
    if (how === "none") return h("p.notice", {}, t("all_taken"));
    const typing = typingForm(fields, {
      drafts: this.drafts.at(this.place),
      zero: this.state.step.kind === "zero",
      primary: how === "typed",
      onInput: (values) => {
        this.drafts.add(this.place, values);
        this.feedback.querySelector(".question")?.remove(); // it was about the value before
      },
      onSave: (values, lacking) => {
        if (!Object.keys(values).length) this.#need(lacking);
        else if (!this.outbox.waiting.length) this.#answer(values);
      },
    });
    if (how === "typed") return typing;
    const chosen = how === "watch" ? recall(this.typesTimes) : this.typedLast === this.place;
    const begun = (field) => field.name in this.drafts.at(this.place) || field.origin === "taken-back";
    const open = chosen || fields.some(begun);
    typing.addEventListener("submit", () =>
      how === "watch" ? keep(this.typesTimes, true) : (this.typedLast = this.place),
    );
    const onclick = (event) => {
      event.preventDefault();
      this.instead.open = !this.instead.open;
      if (this.instead.open) this.#focus(inputsOf(typing)[0], true);
      else if (how === "watch") keep(this.typesTimes, null);
    };
    this.instead = h(
      "details.instead",
      { open },
      h("summary", { onclick }, t(how === "meter" ? "type_instead" : "type_time")),
      typing,
    );
    const skips = Object.fromEntries(fields.map((field) => [field.name, ""]));
    const skip =
      fields.every((field) => field.optional) &&
      button(t(fields[0].kind === "lap" ? "end_early" : "skip"), () => this.#answer(skips), "skip");
    if (how === "watch") return [this.watch.element, this.instead, skip];
    this.capture = button("", () => this.#capture(fields), "primary.big");
    return [this.slot, this.capture, this.instead, skip];
  }

  /** A number that is typed at the watch or a meter goes into the field, or its Enter would press their key. */
  #typeInstead(event) {
    if (!this.instead || event.ctrlKey || event.metaKey || event.altKey || takesKeys(event.target)) return;
    if (/^[\d.,-]$/.test(event.key)) this.#focus(inputsOf(this.instead)[0], true);
  }

  #setWatch(waiting) {
    const {
      how,
      fields: [field],
    } = this.batch;
    const started = this.state.step.started ?? waiting.find((action) => action.values?.lap_1)?.request;
    const run = how === "watch" && (field.kind === "lap" ? started : `${this.place}:${field.name}`);
    if (how === "watch") this.watch.show(field, run, field === this.fields.at(-1));
    if (!this.ways.flat().some((it) => it.kind === "stopwatch" && it.answer === null)) this.watch.forget();
  }

  /** A finger gets no keyboard over the step unless it asks for one. */
  #focus(target, insist = false) {
    const typed =
      this.instead?.open === false || (this.batch.how === "meter" && !this.typedLast) ? null : inputsOf(this.body)[0];
    target ??= typed ?? this.body.querySelector(".watch:enabled, .primary, summary");
    if (
      document.querySelector("dialog[open]") ||
      (!insist && target?.matches("input") && matchMedia("(pointer: coarse)").matches)
    )
      return;
    if (this.instead?.contains(target) && target.matches("input")) this.instead.open = true;
    target?.focus({ preventScroll: !insist });
  }

  #need(name) {
    showRefusals(this.body, { [name]: t("needed") });
    this.#focus(
      inputsOf(this.body).find((input) => input.name === name),
      true,
    );
  }

  /** Laps may queue up behind one another, each naming the line that it follows. */
  #answer(values, request) {
    const last = this.outbox.waiting.at(-1);
    if (this.batch.fields[0].kind !== "lap") return this.#send({ action: "answer", values });
    if (last && !last.values) return;
    this.outbox.add({
      action: "answer",
      values,
      request,
      place: this.place,
      after: last?.request ?? this.state.step.after,
    });
  }

  #send(action) {
    if (this.outbox.waiting.length || this.#capturing) return;
    fill(this.feedback);
    this.outbox.add({ ...action, place: this.place, position: this.state.step.position });
  }

  /** Never queued: by the time that it was sent, the probe might be somewhere else. */
  async #capture(fields) {
    if (this.capture.getAttribute("aria-busy") === "true" || this.outbox.waiting.length) return;
    const action = { action: "capture", names: fields.map((field) => field.name), position: this.state.step.position };
    [this.#capturing, this.typedLast] = [true, null];
    this.meters(true);
    this.#tell("");
    fill(this.feedback);
    try {
      this.answered(action, await this.act(action, CAPTURE_PATIENCE));
    } catch (error) {
      fill(this.feedback, h("p.notice.bad", {}, `${error.message} ${t("capture_unknown")}`));
    }
    this.#capturing = false;
    this.meters(false);
    this.show(this.state);
  }

  #tell(text, kind = "") {
    write(this.status, text);
    this.status.dataset.kind = kind;
    this.toldAt = this.state.step.position;
  }
}
