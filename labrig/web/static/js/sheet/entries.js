// A recipe as a list of plain statements, each of which can be changed or removed.

import { nameOf, t } from "../words.js";
import { formulaDialog, titleOf, valueDialog } from "./dialogs.js";
import { gaps, letters, spans, spansText } from "./ranges.js";
import { changed, meaningOf, withoutLabel, withoutText } from "./recipe.js";

/** `flag` and `written` are how a fault names the entry, and `without` is the recipe that lacks it. */
export function entries(sheet) {
  const { recipe, view } = sheet;
  const whole = (key, text) =>
    recipe[key] && {
      flag: `--${key.replace("_time", "")}`,
      text: text(recipe[key]),
      without: changed(recipe, { [key]: "" }),
    };
  const each = (part, flag, text, edit) =>
    Object.entries(recipe[part] ?? {}).flatMap(([key, texts]) =>
      [texts].flat().map((it) => ({
        flag,
        written: `${key}=${it}`,
        text: text(key, it),
        edit: edit && view.meanings && (() => edit(key, it)),
        without: Array.isArray(texts)
          ? withoutText(recipe, part, key, it)
          : changed(recipe, { [part]: { ...recipe[part], [key]: undefined } }),
      })),
    );
  const labelled = (text, label) => (label ? t("for_group", { text, label: nameOf(label) }) : text);
  const column = (key, text) => {
    const { name, unit, limit, label } = meaningOf(text);
    const title = name === "ignore" ? t("not_used") : view.meanings?.[name] ? titleOf(view, name) : name;
    return labelled(
      `${key} → ${[title, unit !== "1" && unit].filter(Boolean).join(", ")}${limit && ` ± ${limit}`}`,
      label,
    );
  };
  const value = (name, text) => {
    const [said, label] = withoutLabel(text);
    return labelled(`${titleOf(view, name)}: ${view.choices?.[name]?.options[said] || said}`, label);
  };
  const name = view.chosen?.[0]?.across ? (number) => letters(number - 1) : String;
  return [
    whole("sheet", (it) => `${t("worksheet")}: ${it}`),
    whole("table", (it) => t("tables_read", { tables: it.join(", ") })),
    whole("across", () => t("across")),
    whole("rows", (it) => t("rows_left_out", { rows: spansText(gaps(spans(it)), name).replaceAll(",", ", ") })),
    whole("from_time", (it) => `${t("part_from")}: ${it}`),
    whole("to_time", (it) => `${t("part_to")}: ${it}`),
    whole("steady", () => t("steady")),
    whole("decimal", (it) => `${t("decimal")}: ${[",", "comma"].includes(it) ? "1,5" : "1.5"}`),
    whole("encoding", (it) => `${t("encoding")}: ${it}`),
    each("where", "--where", (header, text) => t("rows_where", { header, text })),
    each("columns", "--column", column),
    each("set", "--set", value, (name, text) => valueDialog(sheet, name, text)),
    (recipe.let ?? []).map((text) => ({
      flag: "--let",
      written: text,
      text: labelled(...withoutLabel(text)),
      edit: view.meanings && (() => formulaDialog(sheet, text)),
      without: changed(recipe, { let: recipe.let.filter((it) => it !== text) }),
    })),
    each("instruments", "--instrument", value),
    each("bands", "--band", (name, text) => `${name}: ± ${text}`),
  ]
    .flat()
    .filter(Boolean);
}
