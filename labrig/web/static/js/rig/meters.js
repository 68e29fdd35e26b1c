// The meters of a rig: each one's port, its live test and its calibrations, and finding out what is on a port.

import { ask, pause, url } from "../api.js";
import { form as asking, openDialog } from "../dialog.js";
import { button, capital, fill, h, labelled, select, sentence, write } from "../dom.js";
import { t } from "../words.js";
import { remark, textField } from "./fields.js";
import { addMeter, meterTitle } from "./instruments.js";

const portOptions = (ports) => ports.map(({ name, about }) => [name, [name, about].filter(Boolean).join(" · ")]);

const readout = (values) =>
  Object.entries(values).map(([channel, value]) => h("p", {}, h("strong", {}, value), h("small", {}, channel)));

export function metersCard(rig) {
  const { view, form } = rig;
  async function lookAgain() {
    view.ports = (await ask(url("rigs", "", { protocol: rig.protocol })).catch(() => view)).ports;
    rig.check(true);
  }
  return h(
    "section.card",
    {},
    h("h2", {}, t("meters")),
    Object.keys(form.meters).map((name) => meterPart(rig, name)),
    h("p.hint", {}, !view.ports.length && t("no_ports")),
    h(
      "div.row",
      {},
      view.ports.length > 0 && button(t("detect"), () => detectionDialog(rig)),
      button(t("look_again"), lookAgain, "quiet.link"),
    ),
  );
}

/** Those that a flow meter's calibration has saved to the file, or that the lab has written there. */
export function formulasCard(rig) {
  const { view, form } = rig;
  const part = (name) => {
    const { title, lines, source } = view.formulas[name];
    const remove = () => {
      form.formulas = form.formulas.filter((it) => it !== name);
      rig.check(true);
    };
    const header = h(
      "header",
      {},
      h("h3", {}, `${capital(title)}: ${name}`),
      button(t("remove"), remove, "quiet.link"),
    );
    return h(
      "div.part",
      {},
      header,
      h("p.hint", {}, source),
      lines.map((line) => h("code", {}, line)),
    );
  };
  return (
    form.formulas.length > 0 && h("section.card", {}, h("h2", {}, t("saved_calibrations")), form.formulas.map(part))
  );
}

function meterPart(rig, name) {
  const { view, form, checked } = rig;
  const meter = form.meters[name];
  const instrument = checked.instruments[name] ?? view.drivers[meter.driver || name];
  const place = `meters.${name}`;
  const measured = view.readings.filter((it) => checked.measured[it.name]?.[0] === name);
  const isOwn = !meter.driver && !view.drivers[name] && Object.keys(meter.channels).length > 0;
  const ports = [["", t("keyboard")], ...portOptions(view.ports)];
  if (!ports.some(([port]) => port === meter.port)) ports.push([meter.port, meter.port]);
  const onchange = ({ target }) => {
    meter.port = target.value;
    rig.check(true);
  };
  const remove = () => {
    delete form.meters[name];
    rig.check(true);
  };
  const text = (label, holder, path, attributes) =>
    textField(rig, t(label), holder, path.split(".").at(-1), `${place}.${path}`, attributes);

  const ownChannel = ([channel, figures]) =>
    h(
      "div.two",
      {},
      textField(rig, t("unit_of", { header: channel }), figures, "unit", `${place}.channels.${channel}.unit`, {
        onchange: () => rig.check(true),
      }),
      text("limit_label", figures, `channels.${channel}.accuracy`, {
        placeholder: figures.unit && `0.5 ${figures.unit}`,
      }),
    );

  function calibration([channel, { unit }], _, all) {
    const figures = (meter.calibration[channel] ??= {});
    const field = (label, key, attributes) => text(label, figures, `calibration.${channel}.${key}`, attributes);
    return h(
      "details",
      { "data-part": `${place}.${channel}`, open: Object.values(figures).some(Boolean) },
      h("summary", {}, all.length > 1 ? `${t("calibration")}: ${channel}` : t("calibration")),
      h(
        "div.stack",
        {},
        h("p.hint", {}, t("calibration_hint")),
        h(
          "div.two",
          {},
          field("scale", "scale", { placeholder: "1", inputmode: "decimal" }),
          field("offset", "offset", { placeholder: `0 ${unit}` }),
          field("certified", "uncertainty", { placeholder: `0.1 ${unit} + 0.5 % of reading` }),
          field("coverage", "coverage_factor", { placeholder: "2", inputmode: "decimal" }),
          field("due", "due", { type: "date" }),
        ),
      ),
    );
  }

  const isUsed = ([channel]) =>
    !measured.length ||
    Object.values(meter.calibration[channel] ?? {}).some(Boolean) ||
    measured.some((it) => checked.measured[it.name][1] === channel);
  const settings = [
    text("baud", meter.link, "link.baud", { inputmode: "numeric" }),
    text("framing", meter.link, "link.framing", { placeholder: "8N1" }),
    instrument?.bus && text("unit_id", meter.link, "link.unit_id", { inputmode: "numeric" }),
  ];
  return h(
    "div.part",
    { "data-meter": name },
    h("header", {}, h("h3", {}, meterTitle(rig, name)), button(t("remove"), remove, "quiet.link")),
    h("p.hint", {}, measured.length ? capital(measured.map((it) => it.title).join(", ")) : t("meter_unused")),
    isOwn && Object.entries(meter.channels).map(ownChannel),
    (instrument?.wired || meter.port) &&
      labelled(t("port"), select(ports, meter.port, { name: `${place}.port`, onchange })),
    remark(place),
    meter.port && [
      trial(rig, name),
      h("details", { "data-part": `${place}.link` }, h("summary", {}, t("port_settings")), h("div.two", {}, settings)),
    ],
    Object.entries(instrument?.channels ?? {})
      .filter(isUsed)
      .map(calibration),
  );
}

/** One meter is read at a time, until it is stopped or its part of the form is drawn again. */
function trial(rig, name) {
  const shown = h("div.trial");
  const key = button(t("test_meter"), () => (rig.trying === shown ? (rig.trying = null) : follow()));

  async function follow() {
    const isOn = () => rig.trying === shown && shown.isConnected && !rig.signal.aborted;
    rig.trying = shown;
    write(key, t("stop"));
    try {
      while (isOn()) {
        const { state, problem, values } = await rig.request("trials", { meter: name });
        const chip = h(`span.chip.${state === "live" ? "good" : "warn"}`, {}, t(`meter_${state}`));
        fill(shown, chip, readout(values), problem && h("p.refusal", {}, problem));
        await pause(0.5);
      }
      fill(shown);
    } catch (error) {
      fill(shown, h("p.refusal", { role: "alert" }, sentence(error.message)));
    }
    if (rig.trying === shown) rig.trying = null;
    write(key, t("test_meter"));
  }

  return h("div.row", {}, key, shown);
}

function detectionDialog(rig) {
  const port = select(portOptions(rig.view.ports), "", { name: "port" });
  const asks = h("input", { type: "checkbox" });
  const found = h("div.stack", { role: "status" });

  async function detect() {
    rig.trying = null;
    fill(found, h("p.hint", {}, t("listening")));
    const body = { port: port.value, ask: asks.checked };
    const { meter, values } = await ask(url("detection"), { method: "POST", body }).finally(() => fill(found));
    const add = () => {
      addMeter(rig.form, meter);
      dialog.close();
      rig.check(true);
    };
    const title = rig.view.drivers[meter.driver]?.title ?? t("format_found", { format: meter.link.format });
    fill(
      found,
      h("div.notice.good", {}, h("p", {}, capital(title)), h("div.trial", {}, readout(values))),
      button(t("add_meter"), add, "primary"),
    );
  }

  const fields = [
    labelled(t("port"), port),
    h("label.tick", {}, asks, t("also_ask")),
    h("p.hint", {}, t("also_ask_hint")),
  ];
  const dialog = openDialog(t("detect"), asking(detect, fields, h("button", {}, t("listen"))), found);
}
