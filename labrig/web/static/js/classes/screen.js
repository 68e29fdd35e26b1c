// The screen of a class: what needs a look, and each experiment's runs against the reference.

import { ask, url } from "../api.js";
import { drawChart } from "../chart.js";
import { button, capital, fill, h, labelled, select, sentence, symbols } from "../dom.js";
import { copyToClass, dropZone, isSession, progressBar } from "../dropping.js";
import { downloadKeys } from "../downloads.js";
import { file, link } from "../start.js";
import { keep, recall } from "../storage.js";
import { t } from "../words.js";
import { forget, lend, ownRecipes } from "./recipes.js";

const FEW = 12; // runs, whose table is open from the start
const VERDICTS = {
  agrees: ["good", "count_agrees"],
  inconclusive: ["warn", "count_inconclusive"],
  disagrees: ["bad", "count_disagrees"],
};

const chip = (kind, words, count) => count > 0 && h(`span.chip.${kind}`, {}, t(words, { count }));

export function card(folder) {
  const count = folder.sheets.length + folder.sessions.length;
  const whole = count > 1 && file("classes", "", t("files_count", { count }), h("strong", {}, t("whole_folder")));
  const list = h("ul.files", {}, whole);
  const item = (it) => file("classes", it.name, t("files_count", { count: it.files }));
  ask(url("classes")).then(
    ({ classes }) => list.append(...classes.map(item)),
    (error) => list.after(h("p.refusal", {}, error.message)),
  );
  return h("section.card", {}, h("h2", {}, t("classes")), h("p.hint", {}, t("classes_hint")), list);
}

export async function screen(frame, name) {
  const { main, heading, page, signal } = frame;
  const progress = progressBar("reducing");
  const [summary, found, choices] = [h("div.stack"), h("div.stack"), h("div.stack")];
  const adding = dropZone(frame, t("add_files"), "", async (files, shown) => {
    await copyToClass(files, page, shown, name);
    load();
  });
  const settings = h("details.settings", {}, h("summary", {}, t("class_settings")), choices);
  const top = h("section.card", {}, progress.element, summary, settings);
  const whole = h("div.class.stack", {}, top, found, h("section.card", {}, adding));
  let folder, body, latest;

  async function load() {
    const mine = (latest = {});
    const isLatest = () => mine === latest && !signal.aborted;
    whole.setAttribute("aria-busy", "true");
    try {
      const [fresh, { recipes }] = await Promise.all([ask(url("folder")), ask(url("recipes"))]);
      folder = fresh;
      const { recipe, protocol } = recall(`class:${name}`, {});
      body = {
        recipe: recipe in recipes ? recipe : "",
        protocol: folder.protocols.find((it) => it.name === protocol)?.name ?? "",
        own: ownRecipes(folder, name),
      };
      if (isLatest()) showChoices(Object.keys(recipes));
      while (isLatest()) {
        const view = await ask(url("classes", name), { method: "POST", body });
        if (!isLatest()) return;
        progress.show(view.done, view.total);
        if (!view.experiments) continue;
        show(view);
        break;
      }
    } catch (error) {
      if (!isLatest()) return;
      fill(summary, h("div.notice.bad", { role: "alert" }, sentence(error.message), button(t("try_again"), load)));
      fill(found);
    }
    if (!isLatest()) return;
    progress.hide();
    whole.removeAttribute("aria-busy");
  }

  function showChoices(recipes) {
    const choice = (key, label, options) => {
      const onchange = ({ target }) => {
        keep(`class:${name}`, { recipe: body.recipe, protocol: body.protocol, [key]: target.value });
        load();
      };
      return labelled(label, select(options, body[key], { name: key, onchange }));
    };
    const own = Object.keys(body.own);
    const focused = choices.contains(document.activeElement) && document.activeElement.name;
    const forgetOwn = () => {
      forget(folder, own);
      load();
    };
    fill(
      choices,
      choice("protocol", t("class_protocol"), [["", t("choose")], ...folder.protocols.map((it) => [it.name, it.title])]),
      recipes.length > 0 && [
        choice("recipe", t("class_recipe"), [["", t("no_recipe")], ...recipes.map((it) => [it, it])]),
        h("p.hint", {}, t("class_recipe_hint")),
      ],
      own.length > 0 && button(t("forget_own", { count: own.length }), forgetOwn, "quiet.link"),
    );
    if (focused) choices.querySelector(`[name=${focused}]`)?.focus();
  }

  function show({ experiments, refused, total }) {
    const runs = experiments.flatMap((it) => it.runs);
    const doubtful = runs.filter((it) => it.doubts.length).length;
    const title = experiments.length === 1 ? experiments[0].title : t("class");
    heading(
      title,
      name || t("folder", { name: folder.folder }),
      runs.some((it) => it.synthetic),
    );
    settings.open ||= refused.length > 0 && (!runs.length || refused.some(lacksProtocol) || hasRecipes());
    fill(
      summary,
      h(
        "div.row.counts",
        { role: "status" },
        h("h2", {}, total ? capital(t("files_count", { count: total })) : t("no_runs")),
        chip("good", "class_sound", runs.length - doubtful),
        chip("warn", "class_doubtful", doubtful),
        chip("bad", "class_refused", refused.length),
      ),
      runs.length > 0 && downloads(),
      leftOut(),
    );
    fill(found, refused.length > 0 && unread(refused), experiments.map(experiment));
  }

  const lacksProtocol = (it) => !isSession(it.name) && !it.recipe.protocol;
  const hasRecipes = () => Boolean(choices.querySelector("[name=recipe]"));
  const request = (query) => [url("classes", name, query), { method: "POST", body }];

  function downloads() {
    const key = (format, label, kind = "") => h(`button.${kind}`, { value: format }, t(label));
    const others = [key("docx", "report_word"), key("html", "report_html"), key("xlsx", "class_points")];
    return downloadKeys(
      (format) => request({ format }),
      h("div.row.keys", {}, key("pdf", "class_report", "primary"), key("table", "class_table")),
      h("details", {}, h("summary", {}, t("other_downloads")), h("div.row.keys", {}, others)),
    );
  }

  function leftOut() {
    const left = recall(`left out:${name}`, []);
    const items = left.map(([path, why]) => h("li", {}, h("strong", {}, path), " ", sentence(why)));
    const title = h("summary", {}, t("not_copied", { count: left.length }));
    return left.length > 0 && h("details.left", {}, title, h("ul", {}, items));
  }

  /** A link to the run's own screen. */
  function opening(run, ...content) {
    const isSheet = !isSession(run.name);
    const ready = () => isSheet && lend(folder, run);
    const href = link(isSheet ? "sheet" : "session", run.name);
    return h("a", { href, onclick: ready, onauxclick: ready, oncontextmenu: ready }, content);
  }

  const named = (run, title) => [h("strong", {}, title), run.name in body.own && h("span.chip", {}, t("own_recipe"))];
  const item = (run, title, said) => h("li", {}, opening(run, named(run, title), h("span.why", {}, said)));

  /** A fault that many files share is said once, and last, so that it does not bury the others. */
  function unread(refused) {
    const problems = [...new Set(refused.map((it) => it.problem))];
    const groups = problems.map((problem) => refused.filter((it) => it.problem === problem));
    const items = groups.sort((a, b) => a.length - b.length).map((runs) => {
      const [{ problem }] = runs;
      if (runs.length === 1) return item(runs[0], runs[0].title, sentence(problem));
      const links = runs.map((it) => opening(it, named(it, it.title)));
      return h("li.alike", {}, h("span.why", {}, sentence(problem)), h("div", {}, links));
    });
    const hint = h("p.hint", {}, t("not_read_hint"));
    return h("section.card.unread", {}, h("h2", {}, t("not_read")), hint, h("ul.files", {}, items));
  }

  function experiment({ protocol, title, figure, runs }) {
    const plot = h("figure");
    if (figure) queueMicrotask(() => drawChart(plot, figure)); // once it is on the page, and has a width
    const doubts = runs
      .filter((it) => it.doubts.length)
      .map((it) => item(it, `${it.number}. ${it.title}`, it.doubts.map(sentence).join(" ")));
    const study = () => request({ format: "study", of: protocol });
    return h(
      "section.card.experiment",
      {},
      h("h2", {}, title),
      figure && plot,
      doubts.length > 0 && [
        h("h3", {}, t("needs_look")),
        h("p.hint", {}, t("slips_hint")),
        h("ul.files.doubts", {}, doubts),
      ],
      h("details", { open: runs.length <= FEW }, h("summary", {}, `${t("all_runs")} (${runs.length})`), table(runs)),
      runs.length > 1 && downloadKeys(study, h("button.quiet.link", {}, t("class_study"))),
    );
  }

  function table(runs) {
    const judged = runs.some((run) => Object.values(run.verdicts).some(Boolean));
    const tally = ([verdict, count]) => chip(...VERDICTS[verdict], count);
    const row = (run) =>
      h(
        run.doubts.length ? "tr.doubtful" : "tr",
        {},
        h("td.text.file", {}, opening(run, `${run.number}. ${run.title}`)),
        h("td.points", { "data-title": t("points_heading") }, run.points),
        h("td.text.answer", {}, symbols(run.answer), run.lower_bound && "\u00a0*"),
        judged && h("td", { "data-title": t("difference") }, run.difference),
        judged && h("td.text", {}, Object.entries(run.verdicts).map(tally)),
      );
    const headings = [
      h("th.text", {}, t("file")),
      h("th", {}, t("points_heading")),
      h("th.text", {}, t("main_result")),
      judged && [h("th", {}, t("difference")), h("th.text", {}, t("verdict"))],
    ];
    return [
      h("table", {}, h("thead", {}, h("tr", {}, headings)), h("tbody", {}, runs.map(row))),
      runs.some((run) => run.lower_bound) && h("p.hint", {}, t("only_lower_bound")),
    ];
  }

  heading(t("class"), name);
  fill(summary, h("p.hint", {}, t("opening")));
  fill(main, whole);
  load();
}
