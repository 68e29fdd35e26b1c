// Choosing each meter's port, or the keyboard.

import { ask, url } from "./api.js";
import { h, labelled, select } from "./dom.js";
import { t } from "./words.js";

/** `liked` has ports from an earlier choice, for the meters to which the rig gives none. */
export async function portChooser(query, liked = {}) {
  const { meters, ports } = await ask(url("meters", "", query));
  const options = ports.map((port) => [port.name, portTitle(port)]);
  const first = ({ name, port }) =>
    port === "keyboard" && ports.some((it) => it.name === liked[name]) ? liked[name] : port;
  const alike = (meter) => meters.some((other) => other !== meter && other.title === meter.title);
  const selects = meters.map((meter) => select(options, first(meter), { name: meter.name }));
  const fields = meters.map((meter, i) =>
    labelled([meter.title, alike(meter) && h("small", {}, meter.name)], selects[i]),
  );
  const hint = !meters.length ? t("no_meters") : ports.length < 2 && t("no_ports");
  return {
    element: h("div.stack", {}, fields, h("p.hint", {}, hint)),
    chosen: () => Object.fromEntries(selects.map((it) => [it.name, it.value])),
  };
}

function portTitle({ name, about, session }) {
  if (name === "keyboard") return t("keyboard");
  if (name === "simulator") return t("simulator");
  return [name, about, session && t("port_in_use", { session })].filter(Boolean).join(" · ");
}
