// The screen of a report: who wrote it, their discussion, a preview, and the downloads.

import { ask, url } from "../api.js";
import { form } from "../dialog.js";
import { button, fill, h, labelled, select, write } from "../dom.js";
import { download } from "../downloads.js";
import { recipeKey } from "../sheet/recipe.js";
import { keep, recall } from "../storage.js";
import { t } from "../words.js";

const TITLE_PAGE = "title-page"; // one for all the reports that this browser makes
const MANY_LINES = ["institution", "department"];

export async function screen({ main, tools, heading, signal }, name) {
  heading(t("report"), name);
  let folder;
  try {
    folder = await ask(url("folder"));
  } catch (error) {
    return signal.aborted || fill(main, h("p.notice.bad", { role: "alert" }, error.message));
  }
  if (signal.aborted) return;
  const isSession = name.toLowerCase().endsWith(".jsonl");
  const options = isSession ? {} : { recipe: JSON.stringify(recall(recipeKey(folder, name), {})) };
  const own = `report:${folder.folder}/${name}`;

  /** A control whose value is kept under `store` at each key. Another tab's typing shows in it too. */
  function kept(control, store, key) {
    const load = () => (control.value = recall(store, {})[key] ?? control.value);
    load();
    addEventListener("storage", load, { signal });
    control.addEventListener("input", () => {
      keep(store, { ...recall(store, {}), [key]: control.value });
      preview.outdate();
    });
    return control;
  }

  const fields = {};
  function field(key, label, store = TITLE_PAGE) {
    const kind = MANY_LINES.includes(key) ? h("textarea", { rows: 2 }) : h("input", { type: "text" });
    fields[key] = kept(Object.assign(kind, { name: key, maxLength: 300 }), store, key);
    return labelled(label, fields[key]);
  }

  const discussion = kept(h("textarea", { rows: 9, name: "discussion" }), own, "discussion");
  const kinds = Object.entries({ gum: t("report_gum"), limit: t("report_limit") });
  const uncertainty = kept(select(kinds, "gum"), own, "uncertainty");

  function request(format) {
    if (["xlsx", ""].includes(format)) return [url("downloads", name, { ...options, format })];
    const typed = Object.fromEntries(Object.entries(fields).map(([key, { value }]) => [key, value]));
    const body = { title_page: typed, discussion: discussion.value, uncertainty: uncertainty.value };
    return [url("reports", name, { ...options, format }), { method: "POST", body }];
  }

  const preview = previewCard(() => ask(...request("preview")));
  const more = (title, ...content) => h("details", {}, h("summary", {}, title), h("div.stack", {}, content));
  const writing = h(
    "section.card.writing",
    {},
    folder.sessions.some((it) => it.name === name) && h("p.notice.good", {}, t("all_saved", { name })),
    h("div.pairs", {}, field("author", t("author")), field("group", t("group"))),
    more(
      t("report_title_page"),
      h("p.hint", {}, t("report_title_hint")),
      field("institution", t("report_institution")),
      field("department", t("report_department")),
      field("course", t("report_course")),
      field("supervisor", t("report_supervisor")),
      h("div.pairs", {}, field("city", t("report_city")), field("year", t("report_year"))),
    ),
    more(
      t("report_more"),
      field("title", t("report_title"), own),
      field("date", t("report_date"), own),
      labelled(t("report_kind"), uncertainty),
    ),
    labelled(t("report_discussion"), discussion),
    h("p.hint", {}, t("report_discussion_hint")),
    pictureAdder(discussion),
  );
  const back = () => (location.hash = `#/${isSession ? "session" : "sheet"}/${encodeURIComponent(name)}`);
  fill(tools, button(t("report_back"), back));
  fill(main, h("div.columns.report", {}, writing, h("div.stack", {}, preview.element, downloadCard(request, isSession))));
}

/** A picture goes into the bench's folder, and its name into the text, with its caption ready to be typed over. */
function pictureAdder(text) {
  const file = h("input", { type: "file", accept: "image/png,image/jpeg,image/svg+xml", hidden: true, onchange });
  const add = button(t("report_picture"), () => file.click());
  const refusal = h("p.refusal", { role: "alert" });
  async function onchange() {
    const [picture] = file.files;
    if (!picture) return;
    write(refusal, "");
    add.setAttribute("aria-busy", "true");
    try {
      const { name } = await ask(url("pictures"), { method: "POST", body: picture });
      const [at, caption] = [text.selectionEnd, t("report_caption")];
      const opening = at ? "\n\n![" : "![";
      text.setRangeText(`${opening}${caption}](${name})\n\n`, at, at);
      text.dispatchEvent(new Event("input"));
      text.focus();
      text.setSelectionRange(at + opening.length, at + opening.length + caption.length);
    } catch (error) {
      write(refusal, `${picture.name}: ${error.message}`);
    }
    file.value = "";
    add.removeAttribute("aria-busy");
  }
  return [h("div.row", {}, add, file), refusal];
}

/** The pages of the PDF as pictures, which a phone can show too. */
function previewCard(fetchPages) {
  let edits = 0;
  const show = h("button", {}, t("report_show"));
  const pages = h("div.pages", { tabindex: 0, role: "region", "aria-label": t("report_preview"), hidden: true });
  const status = h("p.hint", { role: "status" });
  async function update() {
    const asked = edits;
    write(status, t("preparing"));
    const { pages: images, count } = await fetchPages().finally(() => write(status, ""));
    const page = (data, i) =>
      h("img", { src: `data:image/png;base64,${data}`, alt: t("report_page", { number: i + 1, count }) });
    const scrolled = pages.scrollTop;
    fill(pages, images.map(page)).hidden = false;
    pages.scrollTop = scrolled;
    if (count > images.length) write(status, t("report_first_pages", { shown: images.length, count }));
    write(show, t("report_update"));
    pages.classList.toggle("outdated", edits !== asked);
  }
  return {
    element: h("section.card.preview", {}, h("header", {}, h("h2", {}, t("report_preview")), form(update, show)), status, pages),
    outdate() {
      edits += 1;
      pages.classList.add("outdated");
    },
  };
}

function downloadCard(request, isSession) {
  const status = h("p.hint", { role: "status" });
  async function save({ value: format }) {
    write(status, t("preparing"));
    const name = await download(...request(format)).finally(() => write(status, ""));
    write(status, t("downloaded", { name }));
  }
  const key = (format, label, kind = "") => h(`button.${kind}`, { value: format }, t(label));
  const keys = h(
    "div.downloads",
    {},
    key("pdf", "report_pdf", "primary.big"),
    key("docx", "report_word"),
    key("html", "report_html"),
    key("zip", "report_latex"),
    key("xlsx", "workbook"),
    isSession && key("", "session_file"),
  );
  return h("section.card", {}, h("h2", {}, t("download")), form(save, keys), status);
}
