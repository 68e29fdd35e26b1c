// A strip chart of the last minute. It holds no more than that, however long it runs.

import uPlot from "../vendor/uplot/uPlot.esm.js";
import { h } from "./dom.js";

const WINDOW = 60; // seconds
const MOST_SAMPLES = 3000;
const GAP = 3; // seconds with no sample, over which no line is drawn
const LEAST_STEPS = 16; // of the meter's resolution in the chart's height, so that its last digit does not look like a wave

export class Strip {
  times = [];
  values = [];

  constructor(step) {
    this.element = h("div.strip", { "aria-hidden": "true" });
    const range = (_, low, high) => {
      const half = Math.max(0.65 * (high - low), (LEAST_STEPS / 2) * step) || 1;
      return [(low + high) / 2 - half, (low + high) / 2 + half];
    };
    const options = {
      width: 100,
      height: 40,
      padding: [2, 2, 2, 2],
      legend: { show: false },
      cursor: { show: false },
      axes: [{ show: false }, { show: false }],
      scales: {
        x: { time: false, range: () => [Math.min(this.times[0] ?? this.now, this.now - WINDOW / 6), this.now] },
        y: { range },
      },
      series: [{}, { stroke: "#0b5c8a", width: 1.75, points: { show: false } }],
    };
    this.now = 0;
    this.chart = new uPlot(options, [[], []], this.element);
    this.sizes = new ResizeObserver(
      ([
        {
          contentRect: { width, height },
        },
      ]) => width && this.chart.setSize({ width, height }),
    );
    this.sizes.observe(this.element);
  }

  /** `samples` are [time, value] pairs on the server's clock, which stands at `now`. */
  add(samples, now) {
    if (now < this.now) [this.times, this.values] = [[], []]; // the server's computer was restarted
    this.now = now;
    for (const [time, value] of samples) {
      const last = this.times.at(-1) ?? time - 1;
      if (time <= last) continue;
      if (time - last > GAP) this.#push(last + GAP / 2, null);
      this.#push(time, value);
    }
    const fresh = this.times.findIndex((time) => time >= now - WINDOW);
    const old = Math.max(fresh < 0 ? this.times.length : fresh, this.times.length - MOST_SAMPLES);
    for (const list of [this.times, this.values]) list.splice(0, old);
    this.chart.setData([this.times, this.values]);
  }

  destroy() {
    this.sizes.disconnect();
    this.chart.destroy();
  }

  #push(time, value) {
    this.times.push(time);
    this.values.push(value);
  }
}
