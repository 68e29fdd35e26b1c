// Files and folders that are dropped on the page, or chosen in a dialog, and copying them to the bench.

import { Unreachable, ask, url } from "./api.js";
import { fill, h, sentence, write } from "./dom.js";
import { keep } from "./storage.js";
import { t } from "./words.js";

const HIDDEN = /^(\.|~\$|__MACOSX$|(thumbs\.db|desktop\.ini)$)/i;
const LONGEST_NAME = 180; // bytes; the server allows a few more, for a number

export const isSession = (name) => /\.jsonl$/i.test(name);

/** A bar with its words, for work on many files. */
export function progressBar(words) {
  const [bar, said] = [h("progress"), h("span.hint")];
  const element = h("label.working", { hidden: true }, said, bar);
  function show(done, total) {
    element.hidden = false;
    Object.assign(bar, { max: total || 1, value: done });
    write(said, t(words, { done, total }));
  }
  return { element, show, hide: () => (element.hidden = true) };
}

/**
 * A place to drop or choose files. It takes what is dropped anywhere on the page, for as long as the screen is shown.
 * `take(files, progress)` gets them as { file, path }, where `path` lists a file's folders and then its name.
 */
export function dropZone({ page, signal }, title, hint, take) {
  const error = h("p.refusal", { role: "alert" });
  const progress = progressBar("copying");
  const onchange = ({ target }) => {
    taken([...target.files].map((file) => ({ file, path: (file.webkitRelativePath || file.name).split("/") })));
    target.value = "";
  };
  const picker = h("input.unseen", { type: "file", name: "files", multiple: true, onchange });
  const zone = h("label.drop", {}, picker, h("strong", {}, title), h("span.hint", {}, hint));
  const folders = h("input.unseen", { type: "file", name: "folder", webkitdirectory: true, onchange });

  async function taken(coming) {
    if (zone.hasAttribute("aria-busy")) return;
    zone.setAttribute("aria-busy", "true");
    write(error, "");
    try {
      const all = await coming;
      const files = all.filter(({ path }) => !path.some((part) => HIDDEN.test(part)));
      if (files.length > page.most_files) throw new Error(t("too_many_files", { count: page.most_files }));
      if (all.length) await take(files.length ? files : all, progress.show);
    } catch (failure) {
      write(error, sentence(failure.message));
    }
    zone.removeAttribute("aria-busy");
    progress.hide();
  }

  for (const type of ["dragover", "dragleave", "drop"])
    addEventListener(type, () => zone.classList.toggle("over", type === "dragover"), { signal });
  addEventListener("drop", (event) => taken(dropped(event.dataTransfer, page.most_files)), { signal });
  return fill(h("div.stack.dropping"), zone, h("label.folder", {}, folders, t("choose_folder")), progress.element, error);
}

/** The browser forgets the items as soon as the event is over, so they are all taken before the first wait. */
async function dropped(transfer, most) {
  const items = [...transfer.items].filter((it) => it.kind === "file");
  const tops = items.map((it) => [it.webkitGetAsEntry?.(), it.getAsFile()]);
  const files = [];
  const promised = (call) => new Promise(call);

  async function walk(entry, path) {
    if (files.length > most || HIDDEN.test(entry.name)) return;
    if (entry.isFile) return void files.push({ file: await promised(entry.file.bind(entry)), path });
    const reader = entry.createReader();
    for (let some; (some = await promised(reader.readEntries.bind(reader))).length; )
      for (const inner of some) await walk(inner, [...path, inner.name]);
  }

  for (const [entry, file] of tops)
    if (entry?.isDirectory) await walk(entry, [entry.name]);
    else if (file) files.push({ file, path: [file.name] });
  if (tops.length && !files.length) throw new Error(t("nothing_to_read"));
  return files;
}

/**
 * Copies the runs among `files` into the class `into`, or into a new one, and gives its name.
 * What could not be copied is kept for the class's screen to show.
 */
export async function copyToClass(files, page, progress, into) {
  const isRun = ({ file }) => page.runs.some((suffix) => file.name.toLowerCase().endsWith(suffix));
  const runs = files.filter(isRun).sort((a, b) => String(a.path).localeCompare(b.path));
  if (!runs.length) throw new Error(t("nothing_to_read"));
  const top = files.every(({ path }) => path.length > 1 && path[0] === files[0].path[0]) && files[0].path[0];
  const wanted = fitting(top || `${t("class")} ${new Date().toLocaleDateString("sv")}`); // Swedish dates are ISO dates
  const name = into ?? (await ask(url("classes", wanted), { method: "PUT" })).name;
  const left = files.filter((it) => !isRun(it)).map(({ path }) => [path.join("/"), t("not_a_run")]);
  for (const [done, { file, path }] of runs.entries()) {
    progress(done, runs.length);
    const own = fitting(path.slice(top ? 1 : 0).join(" - ")); // every group's folder may hold a run.csv
    try {
      await ask(url("runs", name ? `${name}|${own}` : own), { method: "PUT", body: file });
    } catch (error) {
      if (error instanceof Unreachable) await ask(url("classes")); // if the bench answers, the fault is this file's
      left.push([path.join("/"), error instanceof Unreachable ? t("not_sent") : error.message]);
    }
  }
  keep(`left out:${name}`, left.length ? left : null);
  return name;
}

/** A name that Windows allows too. A long one keeps its end. */
function fitting(name) {
  const letters = [...name.replace(/[<>:"/\\|?*\x00-\x1f]/g, "_")];
  while (new Blob(letters).size > LONGEST_NAME) letters.shift();
  return letters.join("").replace(/^[. ]+/, "");
}
