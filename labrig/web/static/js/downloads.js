// Saving a file that the server makes.

import { fetched } from "./api.js";
import { form } from "./dialog.js";
import { h, write } from "./dom.js";
import { t } from "./words.js";

/** Takes what `fetched` does, and gives the name of the file. */
export async function download(...request) {
  const { data, headers } = await fetched(...request);
  const link = h("a", {
    href: URL.createObjectURL(new Blob([data], { type: headers.get("Content-Type") })),
    download: decodeURIComponent(headers.get("Content-Disposition").split("''")[1]),
  });
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60000);
  return link.download;
}

/** A form of buttons, each of which downloads what `requestFor(its value)` gives. */
export function downloadKeys(requestFor, ...keys) {
  const status = h("p.status.brief", { role: "status" });
  async function save({ value }) {
    write(status, t("preparing"));
    const name = await download(...requestFor(value)).finally(() => write(status, ""));
    write(status, t("downloaded", { name }));
  }
  return form(save, ...keys, status);
}

export const openReport = (name) => (location.hash = `#/report/${encodeURIComponent(name)}`);
