// The instrument for each reading: the experiment's usual one, a meter of this rig, or a new one.

import { capital, h, labelled, select } from "../dom.js";
import { t } from "../words.js";

const blankMeter = { driver: "", measures: [], port: "", link: {}, channels: {}, calibration: {} };

/** Gives the new meter's name. One with no driver is numbered, as the server asks. */
export function addMeter(form, meter) {
  const stem = meter.driver.replace(/\.toml$/i, "").replace(/\./g, "-");
  let name = stem || "meter-1";
  for (let n = 2; name in form.meters; n++) name = `${stem || "meter"}-${n}`;
  form.meters[name] = structuredClone({ ...blankMeter, ...meter });
  return name;
}

export function meterTitle(rig, name) {
  const title = rig.checked.instruments[name]?.title ?? name;
  return title === name ? name.replace(/^meter-(\d+)$/, (_, number) => t("own_meter", { number })) : capital(title);
}

export function instrumentsCard(rig) {
  const { view, form, checked } = rig;

  /** A meter that names no readings takes its usual ones, so it must name them before one can be moved. */
  function stated(name) {
    const meter = form.meters[name];
    const usual = Object.entries(checked.measured).filter(([, [owner]]) => owner === name);
    if (!meter.measures.length) meter.measures = usual.map(([quantity, [, channel]]) => `${quantity}:${channel}`);
    return meter;
  }

  function choose(reading, [kind, name, channel]) {
    const before = ownerOf(reading)?.[0];
    if (before) {
      const meter = stated(before);
      meter.measures = meter.measures.filter((it) => it.split(":")[0] !== reading.name);
      // With no readings left, one of the experiment's usual instruments would take its own again.
      const isBare = !meter.port && !Object.values(meter.calibration).flatMap(Object.values).some(Boolean);
      const goes = isBare || view.usual.includes(meter.driver || before);
      if (!meter.measures.length && goes && !(kind === "meter" && name === before)) delete form.meters[before];
    }
    if (kind === "driver") name = addMeter(form, { driver: name });
    if (kind === "own") {
      channel = reading.name;
      name = addMeter(form, {
        driver: "",
        link: { format: "text" },
        channels: { [channel]: { unit: reading.unit } },
      });
    }
    if (kind) stated(name).measures.push(`${reading.name}:${channel}`);
    rig.check(true);
  }

  function ownerOf({ name }) {
    const named = Object.entries(form.meters).flatMap(([meter, { measures }]) =>
      measures.map((it) => [meter, ...it.split(":")]),
    );
    const [meter, , channel] = named.find((it) => it[1] === name) ?? [];
    return checked.measured[name] ?? (meter && [meter, channel]);
  }

  function field(reading) {
    const offers = (kind, name, title, { channels }) => {
      const fitting = Object.keys(channels).filter((it) => channels[it].dimension === reading.dimension);
      return fitting.map((it) => [JSON.stringify([kind, name, it]), fitting.length > 1 ? `${title}: ${it}` : title]);
    };
    const owner = ownerOf(reading);
    const chosen = owner ? JSON.stringify(["meter", ...owner]) : "[]";
    const ours = Object.entries(checked.instruments).flatMap(([name, it]) =>
      offers("meter", name, meterTitle(rig, name), it),
    );
    if (owner && !ours.some(([value]) => value === chosen)) ours.push([chosen, meterTitle(rig, owner[0])]);
    const others = Object.entries(view.drivers).flatMap(([name, it]) => offers("driver", name, capital(it.title), it));
    const usual = ["[]", reading.usual ? t("usual_instrument", { title: reading.usual }) : t("no_instrument")];
    const list = select([usual], chosen, {
      name: `instrument ${reading.name}`,
      onchange: () => choose(reading, JSON.parse(list.value)),
    });
    const group = (label, options) =>
      options.length && list.append(h("optgroup", { label }, [...select(options).children]));
    group(t("on_this_rig"), ours);
    group(t("add_instrument"), [...others, ['["own"]', t("another_instrument")]]);
    list.value = chosen;
    return labelled(capital(reading.title), list);
  }

  const isShown = (it) => it.often || ownerOf(it);
  const others = view.readings.filter((it) => !isShown(it));
  return h(
    "section.card",
    {},
    h("h2", {}, t("instruments")),
    h("p.hint", {}, t("instruments_hint")),
    h("div.two", {}, view.readings.filter(isShown).map(field)),
    others.length > 0 &&
      h(
        "details",
        { "data-part": "readings" },
        h("summary", {}, t("other_readings")),
        h("div.two", {}, others.map(field)),
      ),
  );
}
