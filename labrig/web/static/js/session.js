// The screen of a session: its step, meters and results, kept in step with the server.

import { ask, newRequestId, Unreachable, url } from "./api.js";
import { noteDialog, pointDialog, setupDialog } from "./corrections.js";
import { form, openDialog } from "./dialog.js";
import { button, fill, h, whenChanged, write } from "./dom.js";
import { openReport } from "./downloads.js";
import { HandsFree } from "./handsfree.js";
import { Outbox } from "./outbox.js";
import { Planner } from "./plan.js";
import { portChooser } from "./ports.js";
import { Readouts } from "./readouts.js";
import { Results } from "./results.js";
import { StepCard } from "./step.js";
import { follow } from "./stream.js";
import { t } from "./words.js";

export function sessionScreen({ main, tools, heading, signal }, name) {
  let state, step, outbox, handsFree;
  let connected = false;
  let trouble = ""; // why the server cannot be used, if it has said so

  const banner = h("p.banner", { role: "alert" });
  const report = button(t("report"), () => openReport(name));
  const alerts = h("div.stack");
  const readouts = new Readouts((action, meter) => act({ action, names: [meter] }).catch(failed), signal);
  const results = new Results({ name }, (number) => pointDialog(state, number, act, (row) => results.explain(row)));
  const planner = new Planner(name);
  results.element.prepend(planner.plan);
  results.latest.after(planner.advice);
  const showAlerts = whenChanged((messages) =>
    fill(
      alerts,
      messages.map((message) => h("p.notice.warn", {}, message)),
    ),
  );

  /** Each state comes both in a reply and as an event, in either order. */
  function isNews({ revision, ports }) {
    const rewired = JSON.stringify(ports) !== JSON.stringify(state.ports);
    return revision > state.revision || (revision === state.revision && rewired);
  }

  /** The reply holds the state after the action, so that "saved" and what was saved appear together. */
  async function post(action, seconds = 15) {
    const outcome = await ask(url("sessions", name), { method: "POST", body: action, seconds });
    if (isNews(outcome.state)) state = outcome.state;
    trouble = "";
    return outcome;
  }

  /** For what must be done now or not at all, such as a capture. */
  async function act(action, seconds) {
    const outcome = await post({ request: newRequestId(), ...action }, seconds);
    draw();
    return outcome;
  }

  function failed(error) {
    connected &&= !(error instanceof Unreachable);
    trouble = error.message === t("unreachable") ? "" : error.message;
    drawBanner();
  }

  function drawBanner() {
    const count = outbox?.waiting.length;
    const problem = trouble || (connected ? "" : t("offline"));
    write(banner, problem && count ? `${problem} ${t("waiting", { count })}` : problem);
  }

  function draw() {
    if (signal.aborted) return;
    showAlerts(state.alerts);
    report.disabled = outbox.waiting.length > 0; // it would lack them
    results.show(state);
    planner.show(state);
    step.show(state); // last, because moving the focus lays the page out, and once is enough
    drawBanner();
  }

  function lay() {
    const answered = (...reply) => {
      step.answered(...reply);
      draw();
    };
    outbox = new Outbox(state.id, post, { changed: draw, answered, failed }, signal);
    const finish = () => openReport(name);
    step = new StepCard(state.id, outbox, act, readouts, finish, signal);
    handsFree = new HandsFree((action) => act(action).catch(failed), step);
    heading(state.title, name, state.synthetic);
    fill(
      tools,
      button(t("setup"), () => setupDialog(state, act)),
      button(t("meters"), () => metersDialog(name, act).catch(failed)),
      button(t("note"), () => noteDialog(act)),
      report,
    );
    fill(
      main,
      alerts,
      h(
        "div.columns.session",
        {},
        h("div.stack.work", {}, step.element, handsFree.element, readouts.element),
        results.element,
        results.below,
      ),
      banner,
    );
  }

  const on = {
    state(sent) {
      if (state && sent.id !== state.id) return location.reload(); // another session now has this name
      if (connected && !isNews(sent)) return;
      [state, connected, trouble] = [sent, true, ""];
      if (!step) lay();
      draw();
      outbox.send();
    },
    meters(sent) {
      connected = true;
      readouts.show(sent);
      step.meters(sent.capturing);
      handsFree.show(sent);
      drawBanner();
    },
    problem({ error }) {
      [connected, trouble] = [false, error];
      readouts.lose();
      if (state) drawBanner();
      else showProblem(error);
    },
    lost() {
      connected = false;
      readouts.lose();
      drawBanner();
      ask(url("page"), { seconds: 3 }).catch((error) => connected || failed(error)); // an event stream does not say why it failed
    },
  };
  const showProblem = whenChanged((error) =>
    fill(
      main,
      h(
        "section.card",
        {},
        h("p.notice.bad", { role: "alert" }, error),
        h("p", {}, t("keeps_trying")),
        h("a", { href: "#/" }, t("home")),
      ),
    ),
  );
  heading(name);
  fill(main, h("p.hint", {}, t("opening")), banner);
  follow(name, on, signal);
}

async function metersDialog(session, act) {
  const chooser = await portChooser({ session });
  const connect = async () => {
    await act({ action: "connect", ports: chooser.chosen() });
    dialog.close();
  };
  const any = Object.keys(chooser.chosen()).length > 0;
  const dialog = openDialog(
    t("meters"),
    any ? form(connect, chooser.element, h("button.primary", {}, t("connect"))) : chooser.element,
  );
}
