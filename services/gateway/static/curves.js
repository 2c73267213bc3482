// The curves on the chart. Each is one code's sweep, and is known by its settings.

import * as api from "./api.js";

const POLL_SECONDS = 0.4;
const DEFAULTS = { channel: "awgn", vary: "", from: "", to: "", step: "", rare: "", min_errors: "100", max_seconds: "20", seed: "0" };

const settingsIn = (link, code) => ({ code, ...Object.fromEntries(Object.entries(DEFAULTS).map(([name, usual]) => [name, link.get(name) ?? usual])) });
const told = (settings) => Object.entries(settings).filter(([name, value]) => value !== DEFAULTS[name] || ["channel", "seed"].includes(name));
export const keyOf = (settings) => String(new URLSearchParams(told({ code: "", ...DEFAULTS, ...settings })));

/** Curves that differ only in their code share the link's own fields; any other is a link within it. */
export function linkTo(curves) {
  const likeFirst = ({ settings }) => keyOf({ ...settings, code: "" }) === keyOf({ ...curves[0].settings, code: "" });
  const [plain, others] = [curves.filter(likeFirst), curves.filter((curve) => !likeFirst(curve))];
  const shared = curves.length ? told(curves[0].settings).filter(([name]) => name !== "code") : [];
  return [...plain.map(({ settings }) => ["code", settings.code]), ...shared, ...others.map(({ key }) => ["also", key])];
}

export function settingsOf(link) {
  const others = link.getAll("also").map((query) => new URLSearchParams(query));
  return [link, ...others].flatMap((each) => each.getAll("code").map((code) => settingsIn(each, code)));
}

export class Curve {
  constructor(settings, onchange) {
    Object.assign(this, { settings, onchange, key: keyOf(settings), sweep: null, published: [], isDropped: false });
  }

  get points() {
    return this.sweep?.points ?? [];
  }

  get along() {
    return this.settings.vary || Object.keys(this.points[0]?.varied ?? {})[0];
  }

  get isRunning() {
    return !this.sweep || !api.hasEnded(this.sweep);
  }

  /** Only runs that this tab started are ever known here, so no link can cancel another's. */
  async start() {
    const known = sessionStorage.getItem(this.key);
    this.sweep = (known && (await api.get(`sweeps/${known}`).catch(() => null))) || (await api.post("sweeps", this.request()));
    sessionStorage.setItem(this.key, this.sweep.id);
    this.path = `sweeps/${this.sweep.id}`;
    const show = (sweep) => {
      this.sweep = sweep;
      this.onchange();
    };
    api.follow(this.path, POLL_SECONDS, show, () => !this.isDropped).catch((problem) => show({ ...this.sweep, status: "failed", error: problem.message }));
  }

  request() {
    const { code, channel, vary, from, to, step, rare, min_errors, max_seconds, seed } = this.settings;
    return { codes: [code], channel, vary: vary ? { [vary]: `${from}:${to}:${step}` } : {}, rare: Boolean(rare), min_errors, max_seconds, seed };
  }

  async cancel() {
    if (this.path && this.isRunning) this.sweep = await api.remove(this.path).catch(() => this.sweep);
    this.onchange();
  }

  /** Without `forever`, a finished run is kept for Back. */
  drop(forever) {
    this.isDropped = true;
    if (!this.path || !(forever || this.isRunning)) return;
    sessionStorage.removeItem(this.key);
    api.free(this.path);
  }

  async findPublished() {
    if (this.hasLookedUp || !this.points.length) return;
    this.hasLookedUp = true;
    const { code, channel } = this.points[0];
    this.published = await api.get(`published?${new URLSearchParams({ code, channel })}`).catch(() => []);
    this.onchange();
  }

  /** Time cannot be repeated, so a point that it stopped is given its count of blocks. */
  commands() {
    const { code, channel, rare, min_errors, seed } = this.settings;
    const blocksOf = (point) => point.trials ?? point.counts.blocks;
    const whole = this.points.filter((point) => ["min_errors", "max_blocks"].includes(point.stopped_by));
    const groups = [whole, ...this.points.filter((point) => !whole.includes(point)).map((point) => [point])];
    return groups.filter((points) => points.length).map((points) => [
      "sweep", "--code", code, "--channel", channel,
      ...(this.along ? ["--vary", `${this.along}=${points.map((point) => point.varied[this.along])}`] : []),
      "--min-errors", min_errors, "--max-blocks", Math.max(...points.map(blocksOf)), "--seed", seed, ...(rare ? ["--rare"] : []),
    ]);
  }
}
