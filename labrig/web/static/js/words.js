// The page's sentences, which the server sends translated, and numbers in the page's language.

import { recall } from "./storage.js";

export const LANGUAGES = { en: "English", ru: "Русский" };
export const language = [recall("language"), navigator.language.slice(0, 2), "en"].find((code) => code in LANGUAGES);

const words = {};

export const learn = (sent) => Object.assign(words, sent);

export const t = (key, fields = {}) => words[key].replace(/\{(\w+)\}/g, (_, name) => fields[name]);

export const decimal = (text) => (language === "ru" ? text.replaceAll(".", ",") : text);

const COMMA_IS_DECIMAL = [language, navigator.language].some((locale) => (1.5).toLocaleString(locale).includes(","));

/** The server refuses "1,234" as ambiguous. It is not so where the comma is the decimal mark, and keypads have no other. */
export const unambiguous = (text) =>
  COMMA_IS_DECIMAL ? text.replace(/(^|[^\d,])(\d{1,3}),(\d{3})(?![\d,])/g, "$1$2.$3") : text;

/** A plain number, and its ±, get the page's decimal mark. Anything else stays as it was typed. */
export const asTyped = (text) => (/^-?\d+(\.\d+)?( ± \d+(\.\d+)?)?$/.test(text) ? decimal(text) : text);

/** The name of a grid or group. */
export const nameOf = (label) => (label === "bare" ? t("bare") : label);

export const when = (seconds) =>
  new Date(seconds * 1000).toLocaleString(language === "en" ? "en-GB" : language, {
    dateStyle: "medium",
    timeStyle: "short",
  });
