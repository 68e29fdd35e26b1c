// The fields of a design, which write into it as they are typed in. A field's name is its key in the design file.

import { button, capital, fill, h, labelled, pills, select, symbols } from "../dom.js";
import { remark } from "../rig/fields.js";
import { textInput, valueFields } from "../value.js";
import { asTyped, t, unambiguous } from "../words.js";

// The ways to give one thing, each as its words and its keys.
const BORE = [
  ["way_diameter", "diameter"],
  ["way_diameter_closed", "diameter_closed", "diameter_open"],
];
const WALL = [
  ["way_wall_coefficient", "wall_coefficient", "wall_exponent"],
  ["way_wall_run", "wall_run"],
];
const FRICTION = [
  ["way_friction_factor", "friction_factor"],
  ["way_roughness", "roughness", "temperature"],
  ["way_chezy", "chezy"],
];

/** `fields` has each key's title and units, `runs` may be the wall's test, and `changed` is told of every change. */
export function designFields({ keys, measured }, fields, runs, changed) {
  const title = (key) => capital(fields[key].title);
  const needed = (field) => (field.classList.add("needed"), field);

  function quantity(key, holder = keys, place = key, about = fields[key]) {
    const { number, text, element } = valueFields(about, holder[key] ?? "", place);
    const label = h("label", { for: number.id }, title(key), about.symbol && h("i", {}, symbols(about.symbol)));
    return h("div.field", { oninput: () => (holder[key] = text()) }, label, element, remark(place));
  }

  function plain(key, holder = keys, place = key, placeholder = null) {
    const oninput = ({ target }) => (holder[key] = key === "title" ? target.value : unambiguous(target.value.trim()));
    const value = key === "title" ? holder[key] : asTyped(holder[key] ?? "");
    return withRemark(labelled(title(key), textInput({ name: place, value, placeholder, oninput })), place);
  }

  function wallRun() {
    const names = [...new Set([...runs, keys.wall_run].filter(Boolean))];
    const oninput = ({ target }) => (keys.wall_run = target.value);
    const list = select([["", t("choose")], ...names.map((it) => [it, it])], keys.wall_run, { name: "wall_run", oninput });
    return withRemark(labelled(title("wall_run"), list), "wall_run");
  }

  function word(key, options) {
    const chosen = keys[key]?.trim().toLowerCase() || (key === "vary" && "bore");
    const labels = Object.entries(options);
    return h("div.field", {}, pills(title(key), labels, chosen, (it) => (keys[key] = it)), remark(key));
  }

  /** A file may give two ways at once. Then both are shown, until the user chooses. */
  function oneOf(legend, named) {
    const ways = named.map((it) => it.slice(1));
    const [shown, aside] = [h("div.stack"), {}];
    const field = (key) => (key === "wall_run" ? wallRun() : quantity(key));
    const chosen = ways.find((way) => way.some((key) => keys[key] && key !== "temperature")) ?? ways[0];
    const show = (way) =>
      fill(
        shown,
        way.map(field).map(needed),
        ways.flat().filter((key) => keys[key] && !way.includes(key)).map(field),
      );
    const choose = (first) => {
      const way = ways.find((it) => it[0] === first);
      for (const key of ways.flat()) {
        const typed = keys[key] || aside[key] || ""; // it comes back if its way is chosen again
        [keys[key], aside[key]] = way.includes(key) ? [typed, ""] : ["", typed];
      }
      show(way);
    };
    const options = named.map(([words, first]) => [first, t(words)]);
    return [pills(legend, options, chosen[0], choose), show(chosen)];
  }

  function piezometers() {
    const list = h("div.stack");
    const length = (key, unit) => ({ ...fields.length, title: fields[key].title, symbol: "", unit });
    const redraw = (change) => () => {
      change();
      show();
      changed();
    };
    const row = (it, i) => {
      const place = `measured.piezometers.${i + 1}`;
      const remove = redraw(() => measured.piezometers.splice(i, 1));
      return h(
        "div.stack.piezometer",
        {},
        h("header", {}, h("h3", {}, t("piezometer", { number: i + 1 })), button(t("remove_piezometer"), remove, "quiet.link")),
        needed(quantity("position", it, `${place}.position`, length("position", fields.length.unit))),
        needed(quantity("level", it, `${place}.level`, length("level", fields.diameter.unit))),
      );
    };
    const show = () =>
      fill(
        list,
        measured.piezometers.length > 0 && [
          quantity("outside_level", measured, "measured.outside_level", length("outside_level", fields.diameter.unit)),
          plain("band", measured, "measured.band", "10 %"),
        ],
        measured.piezometers.map(row),
      );
    const add = redraw(() => measured.piezometers.push({ position: "", level: "" }));
    return [h("p.hint", {}, t("piezometers_hint")), show(), button(t("add_piezometer"), add), remark("measured")];
  }

  const card = (words, ...content) => h("section.card", {}, h("h2", {}, t(words)), content);
  const hint = (words) => h("p.hint", {}, t(words));
  const folded = (words, open, ...content) =>
    h("details.card", { open: Boolean(open) }, h("summary", {}, t(words)), h("div.stack", {}, content));
  const rare = ["outlet_depth", "momentum", "gravity"];
  return [
    card(
      "the_pipe",
      word("mode", { collect: t("mode_collect"), distribute: t("mode_distribute") }),
      ["length", "flow"].map((key) => needed(quantity(key))),
      oneOf(title("diameter"), BORE),
    ),
    card("the_wall", oneOf(t("the_wall"), WALL), hint("wall_hint")),
    card("the_friction", oneOf(t("the_friction"), FRICTION)),
    folded(
      "sizing",
      keys.target_nonuniformity,
      hint("sizing_hint"),
      plain("target_nonuniformity"),
      word("vary", { bore: t("vary_bore"), taper: t("vary_taper") }),
    ),
    folded("piezometers", measured.piezometers.length, piezometers()),
    folded(
      "design_more",
      [...rare, "segments"].some((key) => keys[key]),
      hint("design_more_hint"),
      rare.map((key) => quantity(key)),
      plain("segments"),
      plain("title"),
    ),
  ];
}

function withRemark(field, place) {
  field.append(remark(place));
  return field;
}
