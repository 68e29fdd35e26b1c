// Hands-free recording: its switch, what it is waiting for, and the capture when the meters have settled.

import { button, h, write } from "./dom.js";
import { t } from "./words.js";

export class HandsFree {
  #tried = null; // the position at which a capture was last begun, so that one that fails is not tried for ever

  constructor(act, step) {
    this.step = step;
    const onchange = () => act({ action: "hands_free", text: this.box.checked ? "on" : "" });
    this.box = h("input", { type: "checkbox", onchange });
    this.message = h("p", { role: "status" });
    this.pass = button(t("pass_over"), () => act({ action: "pass_over" }));
    this.element = h("section.card.hands-free", {}, h("label", {}, this.box, t("hands_free")), this.message, this.pass);
    this.element.hidden = true;
  }

  /** With each event of the meters. `offer` is null while the switch is off. */
  show({ offer, readouts }) {
    this.element.hidden = !readouts.length;
    if (this.wasOn !== Boolean(offer)) this.box.checked = this.wasOn = Boolean(offer);
    write(this.message, offer?.message ?? "");
    this.pass.hidden = !offer?.names.length;
    this.element.classList.toggle("offered", !this.pass.hidden);
    if (!offer?.due) return (this.#tried = null);
    const { batch, state, capture } = this.step;
    if (batch.how !== "meter" || this.#tried === state.step.position || document.querySelector("dialog[open]")) return;
    this.#tried = state.step.position;
    capture.click();
  }
}
