// The start screen: begin a session, open one, or drop in files.

import { ask, url } from "./api.js";
import { form } from "./dialog.js";
import { button, fill, h, labelled, select } from "./dom.js";
import { copyToClass, dropZone, isSession } from "./dropping.js";
import { unsent } from "./outbox.js";
import { portChooser } from "./ports.js";
import { keep, recall } from "./storage.js";
import { t, when } from "./words.js";

export const link = (kind, name) => `#/${kind}/${encodeURIComponent(name)}`;

/** `rig` is one that has just been set up, to begin with. */
export async function startScreen(frame, rig) {
  const { main, heading, page, screens, signal } = frame;
  try {
    const folder = await ask(url("folder"));
    if (signal.aborted) return;
    heading(t("bench"), t("folder", { name: folder.folder }), page.simulate);
    const problems = folder.problems.map((problem) => h("p.notice.warn", {}, problem));
    const others = Object.values(screens).map((it) => it.card?.(folder, frame));
    const cards = [folder.sessions.length > 0 && sessions(folder), sheets(folder, frame), ...others].filter(Boolean);
    fill(
      main,
      shortcuts(cards),
      h("div.columns.even", {}, newSession(folder, rig), h("div.stack", {}, problems, cards)),
    );
    if (rig) main.querySelector(".primary").focus();
  } catch (error) {
    fill(main, h("p.notice.bad", { role: "alert" }, error.message));
  }
}

function newSession(folder, readyRig) {
  const last = recall("start", {});
  const known = (list, name) => list.find((item) => item.name === name)?.name;
  let protocol = known(folder.protocols, last.protocol) ?? folder.protocols[0].name;
  let chooser;
  const meters = h("div");
  const name = h("input", {
    type: "text",
    maxlength: 80,
    autocomplete: "off",
    oninput: () => (name.dataset.own = "yes"),
  });
  const rigs = [["", t("no_rig")], ...folder.rigs.map((it) => [it.name, `${it.title} (${it.name})`])];
  const rig = select(rigs, known(folder.rigs, readyRig) ?? folder.rig ?? known(folder.rigs, last.rig), { onchange: refresh });

  /** The ports chosen last time, unless they were chosen for another rig file. */
  function getLastPorts() {
    return (last.rig ?? "") === rig.value ? last.ports : {};
  }

  function refresh() {
    if (!name.dataset.own) name.value = freeName(protocol, folder.sessions);
    const asked = (chooser = portChooser({ protocol, rig: rig.value }, getLastPorts()));
    asked
      .then(
        ({ element }) => element,
        (error) => h("p.refusal", {}, error.message),
      )
      .then((shown) => asked === chooser && fill(meters, shown));
  }

  function option(it) {
    const onchange = () => {
      protocol = it.name;
      refresh();
    };
    const radio = h("input", {
      type: "radio",
      name: "protocol",
      value: it.name,
      checked: it.name === protocol,
      onchange,
    });
    return h(
      "label.option",
      {},
      radio,
      h(
        "span",
        {},
        h("strong", {}, it.title),
        it.name.endsWith(".toml") && h("small", {}, it.name),
        h("span.aim", {}, it.aim),
      ),
    );
  }

  async function begin() {
    const file = `${name.value.trim().replace(/\.jsonl$/i, "")}.jsonl`;
    const body = { protocol, rig: rig.value || null, ports: (await chooser).chosen() };
    await ask(url("sessions", file), { method: "PUT", body });
    keep("start", { ...body, ports: { ...getLastPorts(), ...body.ports } });
    location.hash = link("session", file);
  }

  refresh();
  const protocols = h(
    "div.options",
    { role: "radiogroup", "aria-label": t("experiment") },
    folder.protocols.flatMap((it, i, all) => [it.topic !== all[i - 1]?.topic && h("h3.topic", {}, it.topic), option(it)]),
  );
  // Last time's experiment stands alone, or it might be chosen far down the list, out of sight.
  protocols.classList.toggle("folded", protocol === last.protocol);
  const unfold = () => {
    protocols.classList.remove("folded");
    protocols.querySelector(":checked").focus({ preventScroll: true });
  };
  const ports = h(
    "fieldset.stack",
    {},
    h("legend", {}, h("h3", {}, t("meters"))),
    meters,
    button(t("look_again"), refresh, "quiet.link"),
  );
  const fields = [
    protocols,
    button(t("other_experiment"), unfold, "unfold"),
    folder.rigs.length > 0 && labelled(t("rig"), rig),
    ports,
    labelled(t("session_name"), name),
  ];
  return h(
    "section.card",
    {},
    h("h2", {}, t("new_session")),
    form(begin, fields, h("button.primary.big", {}, t("begin"))),
  );
}

function freeName(protocol, sessions) {
  const stem = `${protocol.replace(/\.toml$/i, "")}-${new Date().toLocaleDateString("sv")}`; // Swedish dates are ISO dates
  const taken = new Set(sessions.map((session) => session.name.toLowerCase()));
  let name = stem;
  for (let n = 2; taken.has(`${name}.jsonl`.toLowerCase()); n++) name = `${stem}-${n}`;
  return name;
}

function sessions(folder) {
  const item = (it) => {
    const about = it.problem ?? [it.title, t("points_count", { count: it.points }), when(it.changed)].join(" · ");
    const marks = [
      it.synthetic && h("span.chip.warn", {}, t("synthetic")),
      unsent(it.id) > 0 && h("p.refusal", {}, t("waiting", { count: unsent(it.id) })),
    ];
    return file("session", it.name, about, marks);
  };
  return h("section.card", {}, h("h2", {}, t("open_session")), h("ul.files", {}, folder.sessions.map(item)));
}

/** An item of a "ul.files". */
export function file(kind, name, about, mark) {
  return h("li", {}, h("a", { href: link(kind, name) }, h("strong", {}, name), mark, h("span.hint", {}, about)));
}

function sheets(folder, frame) {
  /** One file opens on its own screen, and several as a class. */
  async function take(files, progress) {
    const [{ file, path }, another] = files;
    let opened;
    if (another || path.length > 1) opened = link("classes", await copyToClass(files, frame.page, progress));
    else {
      const owner = Object.entries(frame.screens).find(([, it]) => it.takes?.(file));
      const [kind, route] = owner ? [owner[0], owner[1].takes(file)] : [isSession(file.name) ? "session" : "sheet", "runs"];
      opened = link(kind, (await ask(url(route, file.name), { method: "PUT", body: file })).name);
    }
    if (!frame.signal.aborted) location.hash = opened;
  }

  const list = h(
    "ul.files",
    {},
    folder.sheets.map((it) => file("sheet", it.name, when(it.changed))),
  );
  const zone = dropZone(frame, t("drop_sheet"), t("drop_hint"), take);
  return h("section.card", {}, h("h2", {}, t("reduce_sheet")), zone, folder.sheets.length > 0 && list);
}

/** Where the cards stand one under another, these keys lead past the long list of experiments. */
function shortcuts(cards) {
  const key = (card) => button(card.querySelector("h2").textContent, () => card.scrollIntoView());
  return h("nav.shortcuts", { "aria-label": t("on_this_page") }, cards.map(key));
}
