// The live meters. Those that the step reads are brought into its card.

import { button, capital, h, write } from "./dom.js";
import { Strip } from "./strip.js";
import { t } from "./words.js";

const TONES = {
  settled: "good",
  drifting: "warn",
  "out-of-range": "bad",
  "no-value": "bad",
  silent: "bad",
  lost: "bad",
};

class Readout {
  constructor({ key, title, meter, instrument, unit, step }, plug) {
    this.value = h("span.value");
    this.mark = h("span.chip");
    this.link = h("span.link-state");
    this.problem = h("p.refusal", { role: "alert" });
    this.strip = new Strip(step);
    this.cable = button("", () => plug(this.unplugged ? "plug" : "unplug", meter), "quiet.link");
    [this.title, this.heading] = [title, h("h3")];
    const head = h("header", {}, this.heading, this.mark);
    const reading = h("div.reading", {}, h("p", {}, this.value, h("span.unit", {}, unit)), this.strip.element);
    this.element = h(
      "div.readout",
      { "data-readout": key },
      head,
      reading,
      h("footer", {}, h("span", {}, instrument, this.link), this.cable),
      this.problem,
    );
  }

  show({ state, trend, value, problem, samples }, clock) {
    const mark = state === "live" ? trend : state;
    this.state = this.element.dataset.state = state;
    write(this.value, value ?? "–");
    write(this.link, t(`meter_${state}`));
    write(this.mark, mark ? t(`meter_${mark}`) : "");
    write(this.problem, problem ? `${problem} ${t("other_port")}` : "");
    this.mark.className = `chip ${TONES[mark] ?? ""}`;
    if (clock) this.strip.add(samples, clock);
  }
}

export class Readouts {
  #all = new Map();

  constructor(plug, signal) {
    this.plug = plug;
    this.element = h("section.readouts.others", { "aria-label": t("meters") });
    signal.addEventListener("abort", () => this.#keepOnly([]));
  }

  show({ readouts, clock, ports, unplugged }) {
    this.#keepOnly(readouts.map(({ key }) => key));
    for (const sent of readouts) {
      if (!this.#all.has(sent.key)) this.#all.set(sent.key, new Readout(sent, this.plug));
      const readout = this.#all.get(sent.key);
      readout.show(sent, clock);
      readout.unplugged = unplugged.includes(sent.meter);
      readout.cable.hidden = ports[sent.meter] !== "simulator";
      write(readout.cable, t(readout.unplugged ? "plug" : "unplug"));
    }
  }

  /** With no server, an old number must not pass for a live one. */
  lose() {
    for (const readout of this.#all.values()) readout.show({ state: "unknown" });
  }

  isDown = (key) => ["silent", "lost"].includes(this.#all.get(key)?.state);

  /** There each bears the title of its field, such as that of the section which it is to be put across. */
  bring(fields, slot) {
    for (const [key, { element, heading, title }] of this.#all) {
      const field = fields.find((it) => it.readout === key);
      const home = field ? slot : this.element;
      write(heading, capital(field?.title ?? title));
      if (element.parentElement !== home) home.append(element);
    }
  }

  #keepOnly(keys) {
    for (const [key, readout] of this.#all) {
      if (keys.includes(key)) continue;
      readout.strip.destroy();
      readout.element.remove();
      this.#all.delete(key);
    }
  }
}
