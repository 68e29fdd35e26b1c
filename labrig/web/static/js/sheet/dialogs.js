// The dialogs that add to a recipe: what a column is, a value, a formula, and saving the whole.

import { ask, url } from "../api.js";
import { form, openDialog } from "../dialog.js";
import { button, capital, fill, h, labelled, select, write } from "../dom.js";
import { suggesting, textInput, valueFields } from "../value.js";
import { t, unambiguous } from "../words.js";
import { changed, meaningOf, withLabel, withoutLabel, withoutText, withTexts, withValue } from "./recipe.js";

const OWN = " own"; // no quantity's name has a space
const ALWAYS_KNOWN = ["gravity", "density"]; // a formula may use them, though no sheet gives them

export const titleOf = (view, name) => capital(view.meanings?.[name]?.title ?? name);

/** The dialog stays open, and says why, if `submit` throws. */
function asking(title, submit, ...content) {
  const done = async () => {
    await submit();
    dialog.close();
  };
  const dialog = openDialog(title, form(done, content, h("button.primary", {}, t("apply"))));
  dialog.querySelector("form :is(select, input)").focus();
  return dialog;
}

function field(label, { input, element }, hint) {
  const made = labelled(label, input);
  if (element) {
    element.prepend(input);
    made.append(element);
  }
  made.append(h("p.hint", {}, hint));
  return made;
}

const byTitle = (view, names) =>
  names
    .map((name) => [name, titleOf(view, name)])
    .sort((a, b) => a[1].localeCompare(b[1], undefined, { numeric: true }));

/** `offered` is a meaning that labrig proposes, for the user to check. */
export function columnDialog(sheet, table, column, offered) {
  const { view, recipe } = sheet;
  const [key] = column.keys;
  const said =
    offered ?? recipe.columns?.[key]?.find((it) => meaningOf(it).label === column.label) ?? recipe.columns?.[key]?.[0];
  const now = said ? meaningOf(said) : { name: column.likely, unit: "", limit: "", label: "" };
  const isOwn = now.name && now.name !== "ignore" && !view.meanings[now.name];
  const options = [["ignore", t("not_used")], [OWN, t("own_name")], ...byTitle(view, Object.keys(view.meanings))];
  const meaning = select(options, isOwn ? OWN : now.name, { name: "meaning", onchange: arrange });
  const usable = /^[A-Za-z]\w{0,20}$/.test(column.header) && !view.meanings[column.header];
  const name = textInput({ name: "name", value: isOwn ? now.name : usable && column.header });
  const unit = suggesting([], { name: "unit", value: now.unit || column.unit });
  const limit = textInput({ name: "limit", value: now.limit, placeholder: column.limit });
  const label = suggesting(view.labels, { name: "label", value: now.label });
  const letters = [...new Set(table.columns.map((it) => it.letter))];
  const shared = table.columns.filter(
    (it) => key && it.keys.includes(key) && /^\w+\s*[-–:]\s*\w+$/.test(key) && key !== it.header,
  );
  const first = shared[0]?.letter ?? column.letter;
  const later = column.position === null ? [] : letters.slice(letters.indexOf(first) + 1);
  const last = select([["", t("no_repeats")], ...later.map((it) => [it, `${first}–${it}`])], shared.at(-1)?.letter, {
    name: "repeats",
  });
  const parts = {
    name: field(t("name_for_formula"), { input: name }),
    unit: h("div.pairs", {}, field(t("unit_label"), unit), field(t("limit_label"), { input: limit })),
    more: h(
      "details",
      { open: Boolean(now.label || shared.length) },
      h("summary", {}, t("several_columns")),
      h(
        "div.stack",
        {},
        field(t("for_label"), label, t("for_label_hint")),
        later.length > 0 && labelled(t("repeats"), last),
      ),
    ),
  };

  function arrange() {
    const quantity = view.meanings[meaning.value];
    parts.name.hidden = meaning.value !== OWN;
    parts.unit.hidden = parts.more.hidden = meaning.value === "ignore" || quantity?.unit === null;
    unit.offer(quantity?.units);
    unit.input.placeholder = meaning.value === OWN ? t("plain_number") : "";
  }

  function submit() {
    const called = meaning.value === OWN ? name.value.trim() : meaning.value;
    if (!/^[\p{L}_][\p{L}\d_]*$/u.test(called)) throw new Error(t("bad_name"));
    const [units, stated] = [unambiguous(unit.input.value.trim()), unambiguous(limit.value.trim())];
    // No unit is ever assumed: with none typed, only the sheet's own can serve.
    if (!parts.unit.hidden && !units && view.meanings[called]?.unit && !column.unit) throw new Error(t("unit_needed"));
    const measured = `${called}${units || meaning.value === OWN ? ` [${units || 1}]` : ""}${stated && ` ± ${stated}`}`;
    const text = parts.unit.hidden ? called : withLabel(measured, label.input.value);
    const target = last.value && !parts.more.hidden ? `${first}-${last.value}` : column.key;
    const covered =
      target === column.key
        ? [column]
        : table.columns.filter((it) => [first, ...later.slice(0, later.indexOf(last.value) + 1)].includes(it.letter));
    const others = (recipe.columns?.[key] ?? []).filter(
      (it) => key === target && now.label && meaningOf(it).label !== now.label,
    );
    const cleared = covered.flatMap((it) => it.keys).reduce((next, it) => withTexts(next, "columns", it, []), recipe);
    return sheet.attempt(withTexts(cleared, "columns", target, [...others, text]), "--column", `${target}=${text}`);
  }

  arrange();
  asking(
    column.header || t(table.across ? "row_number" : "column", { number: column.letter }),
    submit,
    h("p.hint", {}, column.cells.join(" · ")),
    labelled(t("read_as"), meaning),
    Object.values(parts),
  );
}

/** `old` is the value's text if it is being changed, and `typed` a cell's text to begin with. */
export function valueDialog(sheet, name = "", old = "", typed = "") {
  const { view } = sheet;
  const names = Object.keys(view.meanings).filter((it) => view.meanings[it].unit !== null || it === name);
  const options = [
    ["", t("choose")],
    ...byTitle(view, [...new Set([...names, ...Object.keys(view.choices), name])].filter(Boolean)),
  ];
  const which = select(options, name, { name: "quantity", onchange: arrange });
  const label = suggesting(view.labels, { name: "label", value: withoutLabel(old)[1] });
  const place = h("div");
  let fields;

  function arrange() {
    fields = valueControl(view, which.value, which.value === name && old ? withoutLabel(old)[0] : typed, t("value"));
    fill(place, fields.element);
  }

  function submit() {
    if (!which.value || !fields.text()) throw new Error(t("needed"));
    const text = withLabel(fields.text(), label.input.value);
    return sheet.attempt(
      withValue(withoutText(sheet.recipe, "set", name, old), which.value, text),
      "--set",
      `${which.value}=${text}`,
    );
  }

  arrange();
  asking(
    t("give_value"),
    submit,
    labelled(t("quantity"), which),
    place,
    (view.labels.length > 0 || label.input.value) && field(t("only_for"), label, t("only_for_hint")),
  );
}

/** The fields of a quantity, or the list of a choice. */
export function valueControl(view, name, text, label) {
  if (view.choices?.[name]) {
    const options = Object.entries(view.choices[name].options).map(([word, title]) => [word, capital(title || word)]);
    const list = select([["", t("choose")], ...options], text, { name });
    return { element: labelled(label, list), text: () => list.value };
  }
  const fields = valueFields(view.meanings?.[name] ?? { title: name, unit: null }, text, name || "value");
  return { ...fields, element: h("div.field", {}, h("label", { for: fields.number.id }, label), fields.element) };
}

export function formulaDialog(sheet, old = "") {
  const { view, recipe } = sheet;
  const [written, labelText] = withoutLabel(old);
  const formula = textInput({
    name: "formula",
    value: written,
    maxlength: 2000,
    placeholder: "dp = 9.81 [Pa] * n * K",
    oninput: tellNewName,
  });
  const newName = h("p.notice.warn", { role: "status" });
  const label = suggesting(view.labels, { name: "label", value: labelText });
  const sources = view.chosen.flatMap((table) => [...table.columns, ...table.constants]);
  const mapped = Object.values(recipe.columns ?? {})
    .flat()
    .map((it) => meaningOf(it).name);
  const given = [...sources.map((it) => it.name), ...mapped, ...Object.keys(recipe.set ?? {})];
  const names = [...new Set([...given, ...ALWAYS_KNOWN.filter((name) => name in view.meanings)])].filter(
    (name) => name && name !== "ignore" && view.meanings[name]?.unit !== null,
  );
  const insert = (text) => {
    formula.setRangeText(text, formula.selectionStart, formula.selectionEnd, "end");
    formula.focus();
  };
  const measured = byTitle(
    view,
    Object.keys(view.meanings).filter((it) => view.meanings[it].unit !== null),
  );
  const result = select([["", t("choose")], ...measured], written.split(/[\s=]/)[0], {
    name: "result",
    onchange: () => {
      formula.value = `${result.value} = ${formula.value.replace(/^[^=]*=\s*/, "")}`;
      formula.focus();
      tellNewName();
    },
  });

  /** A formula may give a name of the user's own, so a slip in this name cannot be refused. */
  function tellNewName() {
    const [, name] = formula.value.match(/^\s*([\p{L}_][\p{L}\d_]*)\s*=/u) ?? [];
    newName.hidden = !name || name in view.meanings || view.computed.includes(name);
    write(newName, newName.hidden ? "" : t("new_name", { name }));
  }

  function submit() {
    const text = withLabel(formula.value.trim(), label.input.value);
    if (!text) throw new Error(t("needed"));
    const all = recipe.let ?? [];
    return sheet.attempt(
      changed(recipe, { let: old ? all.map((it) => (it === old ? text : it)) : [...all, text] }),
      "--let",
      text,
    );
  }

  tellNewName();
  asking(
    t("formula"),
    submit,
    labelled(t("formula_gives"), result),
    field(t("formula"), { input: formula }, t("formula_hint")),
    newName,
    h(
      "div.pills",
      {},
      names.map((name) =>
        h("button.pill", { type: "button", title: titleOf(view, name), onclick: () => insert(name) }, name),
      ),
    ),
    (view.labels.length > 0 || labelText) && field(t("only_for"), label, t("only_for_hint")),
  );
}

export async function saveDialog(sheet, said) {
  const name = textInput({
    name: "recipe",
    maxlength: 80,
    value: `${sheet.name.replace(/\.\w+$/, "")}-recipe`,
    oninput: arrange,
  });
  const warning = h("p.refusal");
  const file = () => `${name.value.trim().replace(/\.toml$/i, "")}.toml`;
  function arrange() {
    write(warning, file() in sheet.saved ? t("replaces_recipe") : "");
  }
  async function submit() {
    const body = { ...sheet.recipe, protocol: sheet.view.protocol };
    const address = url("recipes", file(), { replace: file() in sheet.saved, sheet: sheet.name });
    await ask(address, { method: "PUT", body });
    sheet.saved[file()] = body;
    said(t("recipe_saved", { name: file() }));
  }
  arrange();
  asking(t("save_recipe"), submit, field(t("recipe_name"), { input: name }, t("recipe_hint")), warning);
}

export const linkButton = (label, onclick) => button(label, onclick, "quiet.link");
