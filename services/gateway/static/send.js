// The Send view.

import * as api from "./api.js";
import { ResultCard, originalCard, releasePictures } from "./cards.js";
import { byId, clearErrors, revealResults, showError } from "./dom.js";
import { CodeList, Picker } from "./pickers.js";

const POLL_SECONDS = 0.15;
const BUILT_IN = "mandelbrot";
const pathOf = (run) => `transmissions/${encodeURIComponent(run.id)}`;

export class SendView {
  constructor(catalogue, setLink) {
    Object.assign(this, { setLink, form: byId("send-form"), gallery: byId("gallery"), round: 0, own: [] });
    this.codes = new CodeList(catalogue.codes, byId("send-codes"));
    this.codes.specs = ["repetition-3", "hamming-7-4", "golay-23-12", "conv"];
    this.channel = new Picker(catalogue.channels, "Channel", { slider: true, onslide: () => this.round && this.send() });
    this.channel.spec = "bsc";
    byId("send-channel").append(this.channel.node);

    this.form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.send();
    });
    byId("file").addEventListener("change", (event) => this.choose(event.target.files[0]));
    byId("built-in").addEventListener("click", () => this.choose(this.builtIn));
    for (const kind of ["dragover", "dragleave", "drop"]) {
      byId("send").addEventListener(kind, (event) => {
        event.preventDefault();
        byId("drop").classList.toggle("over", kind === "dragover");
        if (kind === "drop") this.choose(event.dataTransfer.files[0]);
      });
    }
  }

  async start() {
    this.builtIn = new File([await api.getFile(`pictures/${BUILT_IN}`)], BUILT_IN);
    this.choose(this.builtIn);
    this.gallery.replaceChildren(originalCard(this.builtIn));
  }

  choose(file) {
    if (!file) return;
    this.file = file;
    byId("file-name").textContent = file.name;
    byId("built-in").hidden = file === this.builtIn;
    byId("file").value = "";
    clearErrors(this.form);
  }

  /** Show the runs that a link names. */
  async open(link) {
    const round = ++this.round;
    try {
      const runs = await Promise.all(link.get("runs").split(",").map((id) => api.get(pathOf({ id }))));
      this.codes.specs = runs.map((run) => run.code).filter((code) => code !== "uncoded");
      this.channel.spec = runs[0].channel;
      this.form.elements.seed.value = runs[0].seed;
      const original = await this.show(runs, round);
      if (original && link.has("name")) this.choose(new File([original], link.get("name")));
    } catch (problem) {
      byId("send-status").textContent = `${problem.message}.`;
    }
  }

  async send() {
    const round = ++this.round;
    const { file } = this;
    const runs = [];
    clearErrors(this.form);
    this.freeOwn();
    byId("send-status").textContent = "Sending…";
    const pickers = this.codes.pickers.filter((picker) => picker.spec !== "uncoded");
    for (const picker of [{ spec: "uncoded" }, ...pickers]) {
      const content = new FormData(this.form);
      for (const [name, value] of Object.entries({ file, code: picker.spec, channel: this.channel.spec })) content.set(name, value);
      try {
        runs.push(await api.post("transmissions", content));
      } catch (problem) {
        if (round === this.round) {
          showError(this.form, problem, picker.node);
          byId("send-status").textContent = "Nothing was sent; see the message in the form.";
        }
        return this.free(runs.map(pathOf));
      }
      if (round !== this.round) return this.free(runs.map(pathOf));
    }
    this.own = runs.map(pathOf);
    this.setLink({ runs: runs.map((run) => run.id).join(","), ...(file === this.builtIn ? {} : { name: file.name }) });
    revealResults(byId("send"));
    return this.show(runs, round);
  }

  /** The first DELETE of a run under way only cancels it. Whatever is missed will expire. */
  free(paths) {
    for (const path of paths) api.remove(path).then((run) => run.status === "cancelled" && api.remove(path)).catch(() => {});
  }

  /** Free the round that this page sent last, but never runs that a link led to. */
  freeOwn() {
    this.free(this.own.splice(0));
  }

  /** Follow the runs to their end. Returns the original picture. */
  async show(runs, round) {
    const wanted = () => round === this.round;
    const cards = runs.map((run) => new ResultCard(run));
    const original = await api.getFile(`${pathOf(runs[0])}/original`).catch(() => null);
    if (!wanted()) return null;
    const showOriginal = (run) => originalCard(original, run);
    const first = original ? [showOriginal()] : [];
    releasePictures(this.gallery);
    this.gallery.replaceChildren(...first, ...cards.map((card) => card.node));
    const ended = await Promise.all(runs.map((run, index) => this.follow(pathOf(run), cards[index], wanted)));
    if (!wanted()) return null;
    if (original && ended[0]) {
      releasePictures(first[0]);
      first[0].replaceWith(showOriginal(ended[0]));
    }
    byId("send-status").textContent = `Over ${runs[0].channel}, seed ${runs[0].seed}. Move the slider to send again.`;
    return original;
  }

  async follow(path, card, wanted) {
    try {
      const run = await api.follow(path, POLL_SECONDS, (latest) => card.showProgress(latest), wanted);
      if (run?.status === "done") card.showResult(run, ...(await Promise.all(["received", "errors"].map((part) => api.getFile(`${path}/${part}`)))));
      else if (run) card.showFailure(run.error ?? "It was cancelled.");
      return run;
    } catch (problem) {
      card.showFailure(problem.message);
      return null;
    }
  }
}
