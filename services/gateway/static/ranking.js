// The codes in the order in which they meet the chart's target.

import * as api from "./api.js";
import { el, table } from "./dom.js";

const HEADINGS = ["Code", "Channel", "Eb/N0 (dB)", "Gain (dB)", "Gap to Shannon", "Gap for its length", "Method"];
const SEARCH_SECONDS = 60;
const decibels = (value) => value?.toFixed(2).replace("-0.00", "0.00") ?? "";
const levelOf = (threshold) => threshold.ebn0_db ?? threshold.estimate_db;

export class Ranking {
  constructor(node) {
    Object.assign(this, { node, asked: "", isBusy: false, searches: [] });
  }

  /** One question is out at a time, so a drag or a growing curve is answered as fast as the gateway can. */
  async show(all, metric, target) {
    const curves = all.filter((curve) => curve.along === "ebn0_db" && curve.points.length);
    const question = JSON.stringify([metric, target, curves.map(({ key, sweep }) => [key, sweep.points.length, sweep.status])]);
    this.latest = [all, metric, target];
    this.node.hidden = !curves.length;
    if (this.isBusy || question === this.asked) return;
    Object.assign(this, { isBusy: true, asked: question });
    this.stopSearching();
    const replies = await Promise.allSettled(curves.map((curve) => api.getInTurn(`${curve.path}/ranking?${metric}=${target}`)));
    const problem = replies.find((reply) => reply.reason)?.reason;
    const how = problem ? `not every curve could be read: ${problem.message}` : "read off the curves";
    this.draw(curves, replies.map((reply) => reply.value?.thresholds[0]), metric, target, how);
    this.isBusy = false;
    this.show(...this.latest);
  }

  draw(curves, thresholds, metric, target, how) {
    const all = curves.map(({ settings }, index) => ({ settings, ...thresholds[index] }));
    const ranked = all.filter((each) => levelOf(each) != null).sort((a, b) => levelOf(a) - levelOf(b));
    const rows = ranked.map((each) => {
      const doubt = each.reached ? `± ${decibels(Math.max(...each.ebn0_interval.map((end) => Math.abs(end - each.ebn0_db)), 0.01))}`
        : `(${each.estimate_interval.map(decibels).join(" to ")})`;
      const gaps = [each.gain_db, each.gap_db, each.length_gap_db].map(decibels);
      return [each.settings.code, each.settings.channel, `${decibels(levelOf(each))} ${doubt}`, ...gaps, each.reached ? each.method : "estimate"];
    });
    const unranked = all.filter((each) => levelOf(each) == null)
      .map(({ settings, above_db }) => settings.code + (above_db == null ? "" : ` (needs more than ${decibels(above_db)} dB)`));
    const button = this.searches.length ? ["Cancel the search", () => this.searches.forEach((path) => api.remove(path).catch(() => {}))]
      : ["Measure at the target", () => this.search(curves, metric, target)];
    this.node.replaceChildren(
      el("div", { class: "toolbar" },
        el("h3", {}, `For a ${metric === "ber" ? "bit" : "block"} error rate of ${target.toExponential()}, ${how}`),
        el("button", { type: "button", onclick: button[1] }, button[0])),
      el("div", { class: "scroll" }, table(HEADINGS, rows)),
      el("p", {}, unranked.length ? `Not ranked, since the target is not reached: ${unranked.join("; ")}.` : ""),
    );
  }

  async search(curves, metric, target) {
    const [{ asked }, found] = [this, []];
    const wanted = () => asked === this.asked;
    const one = async ({ settings: { code, channel, seed, rare } }, index) => {
      const request = { codes: [code], channel, seed, rare: Boolean(rare), [metric]: target, max_seconds: SEARCH_SECONDS };
      const path = `thresholds/${(await api.post("thresholds", request)).id}`;
      this.searches.push(path);
      await api.follow(path, 1, (run) => {
        found[index] = run.thresholds[0];
        this.draw(curves, found, metric, target, run.waiting_for ? `waiting for ${run.waiting_for}` : "searching…");
      }, wanted);
    };
    const how = await Promise.all(curves.map(one)).then(() => "measured there", (problem) => `the search failed: ${problem.message}`);
    if (!wanted()) return;
    this.stopSearching();
    this.draw(curves, found, metric, target, how);
  }

  stopSearching() {
    for (const path of this.searches.splice(0)) api.free(path);
  }
}
