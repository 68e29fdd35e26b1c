// Requests to the bench's server.

import { language, t } from "./words.js";

/** The server did not look at the request, or its answer was lost. */
export class Unreachable extends Error {}

/** The server failed, and would fail again. */
export class Fault extends Error {}

/** `query` is an object, or a list of pairs. */
export function url(route, name = "", query = {}) {
  const search = new URLSearchParams(query);
  search.set("lang", language);
  return `/api/${route}${name && `/${encodeURIComponent(name)}`}?${search}`;
}

const parsed = (data) => JSON.parse(new TextDecoder().decode(data));

export async function fetched(address, { method = "GET", body, seconds = 600 } = {}) {
  let response, data;
  try {
    const sent = body instanceof Blob ? body : JSON.stringify(body);
    response = await fetch(address, { method, body: sent, signal: AbortSignal.timeout(seconds * 1000) });
    data = await response.arrayBuffer(); // a blob would take a trip through another process
  } catch {
    throw new Unreachable(t("unreachable"));
  }
  if (response.ok) return { data, headers: response.headers };
  if (response.status === 403) throw new Unreachable(t("new_token"));
  if (response.headers.get("Content-Type") !== "application/json") throw new Fault(t("server_fault"));
  throw new Error(parsed(data).error);
}

export const ask = async (...request) => parsed((await fetched(...request)).data);

export function newRequestId() {
  return Array.from(crypto.getRandomValues(new Uint32Array(3)), (part) => part.toString(36)).join("");
}

export const pause = (seconds) => new Promise((resolve) => setTimeout(resolve, seconds * 1000));
