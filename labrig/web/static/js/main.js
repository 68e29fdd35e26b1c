// The frame of the page, and which screen the address asks for.

import { url } from "./api.js";
import { openDialog } from "./dialog.js";
import { button, fill, h } from "./dom.js";
import { sessionScreen } from "./session.js";
import { link, startScreen } from "./start.js";
import { keep } from "./storage.js";
import { LANGUAGES, language, learn, t } from "./words.js";

const page = await (await fetch(url("page"))).json();
learn(page.words);
document.documentElement.lang = language;
const screens = Object.fromEntries(await Promise.all(page.screens.map(loaded)));

const title = h("div.title");
const tools = h("div.tools");
const main = h("main");
const home = h(
  "a.home",
  { href: "#/", title: t("home"), "aria-label": t("home") },
  h("img", { src: "/static/icon.svg", alt: "" }),
  h("span", {}, "labrig"),
);
fill(
  document.body,
  h(
    "header.bar",
    {},
    home,
    title,
    h("nav", {}, tools, page.share && button(t("phone"), invite, "invite"), languages()),
  ),
  main,
);

let leaving = new AbortController();
addEventListener("hashchange", show);
for (const event of ["dragover", "drop"]) addEventListener(event, (dropped) => dropped.preventDefault()); // or the browser would leave for the file
show();

/** A screen's script, once its styles are there too. labrig/bench/screens says what a screen is made of. */
async function loaded(name) {
  const styles = h("link", { rel: "stylesheet", href: `/static/css/${name}.css` });
  const styled = new Promise((resolve) => (styles.onload = styles.onerror = resolve));
  document.head.append(styles);
  return [name, (await Promise.all([import(`./${name}/screen.js`), styled]))[0]];
}

function show() {
  leaving.abort();
  leaving = new AbortController();
  for (const dialog of document.querySelectorAll("dialog")) dialog.close();
  for (const part of [title, tools, main]) fill(part);
  const [, kind, name = ""] = location.hash.split("/");
  const screen = screens[kind]?.screen ?? (kind === "session" && name ? sessionScreen : startScreen);
  screen({ main, tools, heading, page, screens, signal: leaving.signal }, decodeURIComponent(name));
  scrollTo(0, 0);
}

function heading(text, file = "", synthetic = false) {
  document.title = `${file || text} · labrig`;
  const [own, ofClass] = file.split("|").reverse();
  const back = ofClass && [h("a", { href: link("classes", ofClass) }, ofClass), " / "];
  fill(title, h("h1", {}, text), h("p", {}, back, own, synthetic && h("span.chip.warn", {}, t("synthetic"))));
}

function languages() {
  const choose = (code) => {
    keep("language", code);
    location.reload();
  };
  const others = Object.entries(LANGUAGES).filter(([code]) => code !== language);
  return others.map(([code, name]) =>
    h("button.quiet", { lang: code, "aria-label": name, title: name, onclick: () => choose(code) }, code.toUpperCase()),
  );
}

function invite() {
  const { address, code } = page.share;
  openDialog(
    t("phone_title"),
    h("img.code", { src: code, alt: address }),
    h("p.address", {}, address),
    h("p.hint", {}, t("phone_hint")),
  );
}
