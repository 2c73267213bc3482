// The Measure view.

import * as api from "./api.js";
import { drawChart } from "./chart.js";
import { byId, clearErrors, count, el, revealResults, showError, table } from "./dom.js";
import { CodeList, Picker } from "./pickers.js";

const POLL_SECONDS = 0.4;
const FIELDS = ["from", "to", "step", "min_errors", "max_seconds"];
const STOPS = { min_errors: "enough errors", max_blocks: "block limit", max_seconds: "time limit", cancelled: "cancelled" };
const STATUS = {
  queued: "Waiting for a worker…",
  running: "Measuring…",
  done: "Done. This page's address leads back to these results.",
  cancelled: "Cancelled. These are the points so far.",
};

export class MeasureView {
  constructor(catalogue, setLink) {
    Object.assign(this, { setLink, form: byId("measure-form"), points: [], path: null });
    this.fields = this.form.elements;
    this.codes = new CodeList(catalogue.codes, byId("measure-codes"));
    this.codes.specs = ["uncoded", "hamming-7-4", "golay-24-12"];
    this.channel = new Picker(catalogue.channels, "Channel", { onchoose: () => this.offerRanges() });
    this.channel.spec = "awgn";
    byId("measure-channel").append(this.channel.node);
    this.offerRanges();

    this.fields.vary.addEventListener("change", () => this.suggestRange());
    this.form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.measure();
    });
    byId("cancel").addEventListener("click", () => this.cancel());
    byId("measure").querySelector(".switch").addEventListener("change", () => this.draw());
    this.downloads = [...document.querySelectorAll("[data-download]")];
    for (const button of this.downloads) button.addEventListener("click", () => this.download(button.dataset.download));
    let drawnWidth = 0;
    new ResizeObserver(([{ contentRect: { width } }]) => {
      if (width !== drawnWidth) requestAnimationFrame(() => this.draw());
      drawnWidth = width;
    }).observe(byId("chart"));
  }

  offerRanges(chosen) {
    const numeric = this.channel.entry.options.filter((option) => option.kind === "number");
    this.fields.vary.replaceChildren(...numeric.map(({ name, help }) => el("option", { value: name }, help.charAt(0).toUpperCase() + help.slice(1))));
    this.fields.vary.value = (numeric.find(({ name }) => name === chosen) ?? numeric.find((option) => option.typical) ?? numeric[0])?.name ?? "";
    this.suggestRange();
  }

  suggestRange() {
    const option = this.channel.entry.options.find(({ name }) => name === this.fields.vary.value);
    if (!option) return; // a plug-in may have nothing to vary
    const likely = option.name.endsWith("_db") ? 8 : 2 * option.default || 1;
    const [low, , high] = option.typical ?? [Math.max(option.minimum ?? 0, 0), 0, Math.min(option.maximum ?? likely, 8)];
    const step = Number(((high - low) / 10).toPrecision(1));
    const from = option.name.endsWith("_db") ? low : step;
    for (const [name, value] of Object.entries({ from, to: high, step })) this.fields[name].value = value;
    const { spec } = this.channel;
    this.channel.without = option.name;
    this.channel.spec = spec;
  }

  /** Show the sweep that a link names, with the form as it was. */
  open(link) {
    if (link.has("code")) this.codes.specs = link.getAll("code");
    this.channel.without = link.get("vary");
    this.channel.spec = link.get("channel") ?? this.channel.spec;
    this.offerRanges(link.get("vary"));
    for (const name of FIELDS.filter((field) => link.has(field))) this.fields[name].value = link.get(name);
    return this.follow(link.get("run"));
  }

  async measure() {
    clearErrors(this.form);
    const values = Object.fromEntries(["vary", ...FIELDS].map((name) => [name, this.fields[name].value.trim()]));
    const request = {
      codes: [...new Set(this.codes.specs)],
      channel: this.channel.spec,
      vary: values.vary ? { [values.vary]: `${values.from}:${values.to}:${values.step}` } : {},
      min_errors: values.min_errors,
      max_seconds: values.max_seconds || null,
    };
    try {
      const { id } = await api.post("sweeps", request);
      await this.cancel();
      this.setLink([["run", id], ...request.codes.map((code) => ["code", code]), ["channel", request.channel], ...Object.entries(values)]);
      revealResults(byId("measure"));
      await this.follow(id);
    } catch (problem) {
      showError(this.form, Object.assign(problem, { field: problem.field === "code" ? "codes" : problem.field }));
    }
  }

  async cancel() {
    if (byId("cancel").hidden) return; // deleting a sweep that has ended would lose it
    byId("cancel").hidden = true;
    byId("measure-button").focus({ preventScroll: true });
    this.cancelled = this.path;
    await api.remove(this.path).catch((problem) => showError(this.form, problem));
  }

  async follow(id) {
    const path = (this.path = `sweeps/${encodeURIComponent(id)}`);
    try {
      await api.follow(path, POLL_SECONDS, (sweep) => this.show(sweep), () => this.path === path);
    } catch (problem) {
      byId("measure-status").textContent = `${problem.message}.`;
    }
  }

  show(sweep) {
    this.points = sweep.points;
    const status = sweep.waiting_for ? `Waiting for ${sweep.waiting_for}.` : (STATUS[sweep.status] ?? `It failed: ${sweep.error}`);
    byId("measure-status").textContent = [status, ...sweep.notes].join(" ");
    byId("cancel").hidden = api.hasEnded(sweep) || this.cancelled === this.path;
    Object.assign(byId("measure-progress"), { hidden: api.hasEnded(sweep), value: sweep.progress });
    for (const button of this.downloads) button.disabled = !sweep.points.length;
    this.draw();
  }

  draw() {
    const metric = document.querySelector('[name="metric"]:checked').value;
    drawChart(byId("chart"), this.points, metric);
    const along = Object.keys(this.points[0]?.varied ?? {})[0] ?? "";
    const rows = this.points.map((point) => {
      const [rate, [low, high]] = [point.counts[metric], point[`${metric}_interval`]];
      const theory = metric === "bler" && point.bler_theory ? `${point.theory_kind === "exact" ? "" : "≤ "}${point.bler_theory.toExponential(2)}` : "";
      const measured = rate ? [rate.toExponential(2), `${low.toExponential(2)} to ${high.toExponential(2)}`] : [`< ${high.toExponential(1)}`, ""];
      const counted = (metric === "bler" ? ["blocks", "block_errors"] : ["bits", "bit_errors"]).map((name) => count(point.counts[name]));
      return [point.code, String(point.varied[along] ?? ""), ...counted, ...measured, theory, STOPS[point.stopped_by] ?? "running"];
    });
    const headings = ["Code", along, metric === "bler" ? "Blocks" : "Bits", "Errors", metric.toUpperCase(), "95% interval", "Theory", "Stopped by"];
    byId("points").replaceChildren(table(headings, rows));
    byId("points").hidden = !rows.length;
  }

  async download(name) {
    try {
      const href = URL.createObjectURL(await api.getFile(`${this.path}/${name}`));
      el("a", { href, download: `farlink-${name}` }).click();
      setTimeout(() => URL.revokeObjectURL(href), 60_000);
    } catch (problem) {
      byId("measure-status").textContent = `${problem.message}.`;
    }
  }
}
