// A session's events, with reconnection. The server speaks several times a second, so silence is a lost connection.

import { url } from "./api.js";

const SILENCE = 4000; // ms
const FIRST_WORD = 15000; // opening a long session takes a while
const RETRY = 700;

/** `on` has a function for each event, and `lost`. */
export function follow(name, on, signal) {
  let source, timer;

  function after(ms, then) {
    clearTimeout(timer);
    timer = setTimeout(then, ms);
  }

  function retry() {
    source.close();
    after(RETRY, connect);
  }

  function lost() {
    retry();
    on.lost();
  }

  function connect() {
    source = new EventSource(url("sessions", name));
    source.onerror = lost;
    after(FIRST_WORD, lost);
    for (const event of ["state", "meters", "problem"]) {
      source.addEventListener(event, ({ data }) => {
        if (event === "problem") retry();
        else after(SILENCE, lost);
        on[event](JSON.parse(data));
      });
    }
  }

  addEventListener("offline", () => source.readyState !== EventSource.CLOSED && lost(), { signal });
  signal.addEventListener("abort", () => {
    source.close();
    clearTimeout(timer);
  });
  connect();
}
