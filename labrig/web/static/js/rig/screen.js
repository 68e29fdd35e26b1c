// The screen of a rig: a form that writes a rig file. Each field is checked by the server as soon as it is left.

import { ask, url } from "../api.js";
import { form } from "../dialog.js";
import { button, fill, h, labelled, select, sentence, write } from "../dom.js";
import { file, link } from "../start.js";
import { keep, recall } from "../storage.js";
import { t } from "../words.js";
import { textField } from "./fields.js";
import { geometryCard, gridsCard } from "./geometry.js";
import { instrumentsCard } from "./instruments.js";
import { formulasCard, metersCard } from "./meters.js";

export function card(folder) {
  const items = folder.rigs.map((it) => file("rig", it.name, it.title));
  return h(
    "section.card",
    {},
    h("h2", {}, t("rigs")),
    items.length ? h("ul.files", {}, items) : h("p.hint", {}, t("no_rigs")),
    button(t("new_rig"), () => (location.hash = "#/rig")),
  );
}

export async function screen({ main, heading, signal }, name) {
  const rig = { signal, check, request, draw, checked: { refusals: {}, questions: {}, instruments: {}, measured: {} } };
  const [top, shape, measuring, last] = [h("section.card"), h("div.stack"), h("div.stack"), h("section.card")];
  const whole = h("div.rig.stack", { oninput: drafted }, top, shape, measuring, last);
  let folder, latest;
  const draftKey = `rig:${name}`;
  const fileName = () =>
    name ||
    `${
      rig.form.name
        .replace(/[^\p{L}\d]+/gu, "-")
        .replace(/^-|-$/g, "")
        .toLowerCase()
        .slice(0, 60) || "rig"
    }.toml`;

  function request(route, query, method = "POST", more = {}) {
    const body = { protocol: rig.protocol, rig: rig.form, version: rig.version, ...more };
    return ask(url(route, fileName(), query), { method, body });
  }

  /** What is typed outlasts a reload, for as long as the file stays as it was. */
  function drafted() {
    keep(draftKey, { version: rig.version, protocol: rig.protocol, form: rig.form });
  }

  /** With `redraw`, the instruments are drawn again, once the server has said what they now are. */
  async function check(redraw = false) {
    drafted();
    rig.stale ||= redraw;
    const failed = (error) => ({ ...rig.checked, refusals: { "": error.message } });
    const asked = (latest = request("rigs").catch(failed));
    const checked = await asked;
    if (asked !== latest || signal.aborted) return;
    rig.checked = checked;
    if (rig.stale) keepingFocus(() => fill(measuring, instrumentsCard(rig), metersCard(rig), formulasCard(rig)));
    rig.stale = false;
    remark();
  }

  function keepingFocus(act) {
    const focused = document.activeElement.name;
    const open = [...whole.querySelectorAll("details[open]")].map((it) => it.dataset.part);
    act();
    for (const details of whole.querySelectorAll("details")) details.open ||= open.includes(details.dataset.part);
    if (focused) whole.querySelector(`[name="${CSS.escape(focused)}"]`)?.focus({ preventScroll: true });
  }

  function remark() {
    const { refusals, questions } = rig.checked;
    const places = [...whole.querySelectorAll("[data-place]")];
    const strays = Object.entries(refusals).filter(([key]) => !places.some((it) => it.dataset.place === key));
    for (const element of places) {
      const { place } = element.dataset;
      const others = place ? [] : strays.map((pair) => pair.join(": "));
      write(element, sentence([refusals[place] ?? questions[place] ?? "", ...others].join(" ").trim()));
      element.classList.toggle("doubt", !refusals[place] && Boolean(questions[place]));
      element.closest(".field")?.querySelector("input").setAttribute("aria-invalid", Boolean(refusals[place]));
      for (let at = element; element.textContent && (at = at.parentElement.closest("details"));) at.open = true;
    }
  }

  function draw() {
    keepingFocus(() => fill(shape, geometryCard(rig), gridsCard(rig)));
    return check(true);
  }

  async function load(protocol) {
    const view = await ask(url("rigs", name, { protocol }));
    if (signal.aborted) return;
    const draft = recall(draftKey);
    Object.assign(rig, { view, protocol });
    rig.version ??= view.version;
    rig.form ??= draft?.version === view.version ? draft.form : view.rig;
    const onchange = ({ target }) => load(target.value).catch(failed);
    const protocols = select(
      folder.protocols.map((it) => [it.name, it.title]),
      protocol,
      { name: "protocol", onchange },
    );
    keepingFocus(() =>
      fill(
        top,
        h("div.two", {}, textField(rig, t("rig_name"), rig.form, "name", "name"), labelled(t("experiment"), protocols)),
        h("p.hint", {}, t("rig_hint")),
      ),
    );
    await draw();
  }

  async function save(pressed) {
    if (!name && !rig.form.name.trim()) {
      whole.querySelector("[name=name]").focus();
      throw new Error(t("name_the_rig"));
    }
    latest = null;
    const asked = JSON.stringify(rig.questioned);
    rig.checked = await request("rigs", {}, "PUT", {
      confirmed: pressed.value === "keep" && asked === JSON.stringify(rig.form),
    });
    remark();
    if (rig.checked.saved) return saved();
    const refused = Object.keys(rig.checked.refusals).length > 0;
    rig.questioned = refused ? null : structuredClone(rig.form);
    const questions = Object.values(rig.checked.questions).map((it) => h("p", {}, sentence(it)));
    const choice = h(
      "div.row",
      {},
      button(t("correct_it"), toFirstRemark, "primary"),
      h("button", { value: "keep" }, t("keep_it")),
    );
    fill(question, !refused && h("div.notice.warn", {}, questions, choice));
    if (!refused) return;
    toFirstRemark();
    throw new Error(t("rig_not_saved"));
  }

  function toFirstRemark() {
    const first = whole.querySelector("[data-place]:not(:empty)");
    first?.scrollIntoView({ block: "center" });
    first?.parentElement.querySelector("input, select")?.focus({ preventScroll: true });
    fill(question);
  }

  function saved() {
    keep(draftKey, null);
    keep(`rig protocol:${fileName()}`, rig.protocol);
    const record = () => {
      keep("start", { protocol: rig.protocol, rig: fileName(), ports: {} });
      location.hash = link("start", fileName());
    };
    const again = () => (name ? location.reload() : (location.hash = link("rig", fileName())));
    const next = button(t("record_with_rig"), record, "primary.big");
    const said = h("p.notice.good", { role: "status" }, t("recipe_saved", { name: fileName() }));
    fill(whole, h("section.card", {}, said, next, button(t("edit_again"), again, "quiet.link")));
    next.focus();
  }

  const question = h("div.stack", { role: "alert" });
  const failed = (error) => fill(main, h("p.notice.bad", { role: "alert" }, sentence(error.message)));
  heading(t(name ? "rig" : "new_rig"), name);
  fill(last, form(save, h("p.refusal", { "data-place": "" }), question, h("button.primary.big", {}, t("save_rig"))));
  try {
    folder = await ask(url("folder"));
    const liked = [recall(draftKey)?.protocol, recall(`rig protocol:${name}`), recall("start")?.protocol];
    await load(liked.find((it) => folder.protocols.some((known) => known.name === it)) ?? folder.protocols[0].name);
    if (signal.aborted) return;
    fill(main, whole);
  } catch (error) {
    failed(error);
  }
}
