// A modal dialog, and a form that explains its own failure.

import { h, newId, sentence, write } from "./dom.js";
import { t } from "./words.js";

export function openDialog(title, ...content) {
  const id = newId();
  const close = h("button.quiet", { type: "button", "aria-label": t("close"), onclick: () => dialog.close() }, "✕");
  const dialog = h(
    "dialog",
    { "aria-labelledby": id, onclose: () => dialog.remove() },
    h("header", {}, h("h2", { id }, title), close),
    content,
  );
  document.body.append(dialog);
  dialog.showModal();
  return dialog;
}

/** `submit` gets the button that was pressed. What it throws is shown above the buttons, which come last. */
export function form(submit, ...content) {
  const error = h("p.refusal", { role: "alert" });
  const element = h("form.stack", { onsubmit, novalidate: true }, content.slice(0, -1), error, content.at(-1));
  async function onsubmit(event) {
    event.preventDefault();
    if (element.getAttribute("aria-busy")) return;
    element.setAttribute("aria-busy", "true");
    write(error, "");
    try {
      await submit(event.submitter);
    } catch (failure) {
      write(error, sentence(failure.message));
    }
    element.removeAttribute("aria-busy");
  }
  return element;
}
