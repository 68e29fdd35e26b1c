// A sheet of a class opens with the recipe that the class read it by. Once that is changed there, it is the sheet's own.

import { recipeKey } from "../sheet/recipe.js";
import { keep, keysFrom, recall } from "../storage.js";

const lentKey = (key) => `lent ${key}`;
const isOwn = (key) => ![{}, recall(lentKey(key))].some((it) => JSON.stringify(it) === JSON.stringify(recall(key, {})));

/** By file, the recipes that were made for single sheets of the class `name`. */
export function ownRecipes(folder, name) {
  const files = name
    ? keysFrom(`recipe:${name}|`).map((key) => key.split(":")[1])
    : folder.sheets.map((it) => it.name);
  const keys = files.map((file) => [file, recipeKey(folder, file)]);
  return Object.fromEntries(keys.filter(([, key]) => isOwn(key)).map(([file, key]) => [file, recall(key)]));
}

export function lend(folder, { name, recipe }) {
  const key = recipeKey(folder, name);
  if (!isOwn(key)) for (const it of [key, lentKey(key)]) keep(it, recipe);
}

export function forget(folder, files) {
  for (const file of files) keep(recipeKey(folder, file), null);
}
