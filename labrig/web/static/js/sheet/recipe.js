// Changes to a recipe, which is the same data as a recipe file. Each function gives a new one.

import { corners } from "./ranges.js";

const LABELLED = /^(.*?\S)\s+for\s+(\S.*)$/s;

export const withLabel = (text, label) => (label.trim() ? `${text} for ${label.trim()}` : text);

export const withoutLabel = (text) => text.match(LABELLED)?.slice(1) ?? [text, ""];

/** "dp [kPa] ± 0.1 for elbow" in its parts. */
export function meaningOf(text) {
  const [said, label] = withoutLabel(text);
  const [, name = "", unit = "", limit = ""] = said.match(/^([^\s[]+)\s*(?:\[(.*?)\])?\s*(?:±\s*(.*))?/) ?? [];
  return { name, unit, limit, label };
}

const isEmpty = (value) => !value || (typeof value === "object" && !Object.keys(value).length);
const pruned = (table) => Object.fromEntries(Object.entries(table).filter(([, value]) => !isEmpty(value)));

export const changed = (recipe, change) => pruned({ ...recipe, ...change });

/** For `columns`, `set` and `where`, which hold a list of texts under each key. */
export const withTexts = (recipe, part, key, texts) =>
  changed(recipe, { [part]: pruned({ ...recipe[part], [key]: texts }) });

export const withoutText = (recipe, part, key, text) =>
  withTexts(
    recipe,
    part,
    key,
    recipe[part]?.[key]?.filter((it) => it !== text),
  );

/** A value takes the place of an earlier one for the same label. */
export function withValue(recipe, name, text) {
  const others = (recipe.set?.[name] ?? []).filter((it) => withoutLabel(it)[1] !== withoutLabel(text)[1]);
  return withTexts(recipe, "set", name, [...others, text]);
}

/** Rows that were left out were rows of other tables. */
export const withTables = (recipe, table, sheet = "") => changed(recipe, { table, sheet, rows: "" });

export const draggedRange = (recipe) => recipe.table?.find(corners);

/** With one of the options that the server offers as a remedy. */
export function withOption(recipe, [flag, value]) {
  const at = flag === "--column" ? value.lastIndexOf("=") : value.indexOf("=");
  const [key, text] = [value.slice(0, at), value.slice(at + 1)];
  if (flag === "--set") return withValue(recipe, key, text);
  if (flag === "--column" || flag === "--where")
    return withTexts(recipe, flag === "--where" ? "where" : "columns", key, [text]);
  if (flag === "--table") return withTables(recipe, [value], recipe.sheet);
  if (flag === "--from" || flag === "--to") return changed(recipe, { [`${flag.slice(2)}_time`]: value });
  return changed(recipe, { [flag.slice(2)]: value || true });
}

/** Under which the browser keeps a sheet's recipe. It is not for a later file of this name. */
export const recipeKey = (folder, name) => `recipe:${name}:${folder.sheets.find((it) => it.name === name)?.changed}`;
