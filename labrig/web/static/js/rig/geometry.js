// The dimensions of a rig beside its diagram, and its grids.

import { button, h } from "../dom.js";
import { t } from "../words.js";
import { quantityField, textField } from "./fields.js";

export function geometryCard(rig) {
  const { view, form } = rig;
  const members = (family) =>
    Object.keys(form.geometry).map((key) => Number(key.match(`^${family.name}_(\\d+)$`)?.[1] ?? 0));
  const field = (quantity) => quantityField(rig, quantity, form.geometry, quantity.name, `geometry.${quantity.name}`);

  /** A family with no value of its own, such as the taps, has as many fields as were asked for. */
  function fields(quantity) {
    const count = Math.max(0, ...members(quantity));
    if (!quantity.numbered) return field(quantity);
    const member = (n) => ({
      ...quantity,
      name: `${quantity.name}_${n}`,
      title: `${quantity.title} ${n}`,
      symbol: `${quantity.symbol}${quantity.symbol.includes("_") ? "," : "_"}${n}`,
    });
    const shown = Math.max(count, quantity.family ? 2 : 0);
    const add = () => {
      form.geometry[member(shown + 1).name] = "";
      rig.draw();
    };
    return [
      (!quantity.family || form.geometry[quantity.name]) && field(quantity),
      Array.from({ length: shown }, (_, i) => field(member(i + 1))),
      (quantity.family || count > 0) && button(t("one_more", { title: quantity.title }), add, "quiet.link"),
    ];
  }

  const isShown = (it) => it.asked || form.geometry[it.name] || members(it).some(Boolean);
  const others = view.geometry.filter((it) => !isShown(it));
  const pipe = textField(rig, t("pipe_name"), form, "pipe", "pipe");
  return h(
    "section.card",
    {},
    h("h2", {}, t("geometry")),
    h("p.hint", {}, t("geometry_hint")),
    h(
      "div.two.dimensions",
      {},
      view.diagram && h("img", { src: view.diagram, alt: t("diagram") }),
      h(
        "div.stack",
        {},
        view.geometry.filter(isShown).map(fields),
        h(
          "details",
          { "data-part": "geometry" },
          h("summary", {}, t("other_geometry")),
          h("div.stack", {}, others.map(fields), pipe),
        ),
      ),
    ),
  );
}

export function gridsCard(rig) {
  const { view, form } = rig;
  const changing = (act) => () => {
    act();
    rig.draw();
  };
  const grid = (it, i) =>
    h(
      "div.part",
      {},
      h(
        "div.two",
        {},
        ["holes", "hole_diameter", "thickness"].map((key) =>
          quantityField(rig, view.grid[key], it, key, `grids.${i}.${key}`),
        ),
        textField(rig, t("grid_name"), it, "name", `grids.${i}.name`),
      ),
      button(
        t("remove"),
        changing(() => form.grids.splice(i, 1)),
        "quiet.link",
      ),
    );
  return (
    view.grid &&
    h(
      "section.card",
      {},
      h("h2", {}, t("grids")),
      form.grids.map(grid),
      button(
        t("add_grid"),
        changing(() => form.grids.push({})),
        "quiet.link",
      ),
    )
  );
}
