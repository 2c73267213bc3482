// The cards of the Send view: the original, and what arrived under each code.

import { count, el } from "./dom.js";

const STAGES = { encoder: "encoded", channel: "transmitted", decoder: "decoded" };

function figure(file, description, caption) {
  const image = el("img", { src: URL.createObjectURL(file), alt: description });
  // Enlarged pixels stay crisp. A reduced picture is averaged, or most of its specks would be skipped.
  image.addEventListener("load", () => image.classList.toggle("enlarged", image.naturalWidth <= image.clientWidth * devicePixelRatio || !image.clientWidth));
  return el("figure", {}, el("a", { href: image.src, target: "_blank", title: "Open at full size" }, image), caption && el("figcaption", { class: "soft" }, caption));
}

const facts = (pairs) => el("dl", { class: "facts" }, pairs.flatMap(([name, value]) => [el("dt", {}, name), el("dd", {}, value)]));
const card = (title, aside, ...body) => el("article", { class: "card result" }, el("header", {}, el("h3", {}, title), aside), ...body);

export function releasePictures(parent) {
  for (const image of parent.querySelectorAll("img")) URL.revokeObjectURL(image.src);
}

export function originalCard(file, run) {
  const notes = (run?.notes ?? []).map((note) => el("p", { class: "soft" }, note));
  const budget = run?.budget && facts([
    ...run.budget.lines.map(({ name, value, unit }) => [name, `${value.toFixed(2)} ${unit}`]),
    ["One-way light time", `${count(Math.round(run.budget.light_time_seconds))} s`],
  ]);
  return card("Original", run && el("span", { class: "soft" }, `${count(run.counts.bits)} bits`), figure(file, "The picture that was sent"), notes, budget);
}

export class ResultCard {
  constructor(run) {
    this.waiting = el("p", { class: "waiting soft" });
    this.body = el("div", { class: "result" }, this.waiting);
    this.stages = Object.keys(STAGES).map((name) => ({ name, fill: el("div", { class: "fill" }), label: el("span") }));
    const stages = this.stages.map(({ name, fill, label }) => el("div", {}, el("div", { class: "track" }, fill), name, label));
    const rate = el("span", { class: "soft" }, `rate ${run.rate.toFixed(2)}`);
    this.node = card(run.code, rate, this.body, el("div", { class: "stages", role: "group", "aria-label": "Batches through each stage" }, stages));
    this.showProgress(run);
  }

  showProgress({ batches, waiting_for }) {
    this.waiting.textContent = waiting_for ? `Waiting for ${waiting_for}.` : "On its way…";
    for (const { name, fill, label } of this.stages) {
      fill.style.width = `${(100 * batches[STAGES[name]]) / batches.total}%`;
      label.textContent = batches.total === 1 ? "" : `${count(batches[STAGES[name]])} of ${count(batches.total)}`;
    }
  }

  showFailure(message) {
    this.body.replaceChildren(el("p", { class: "error" }, message));
  }

  showResult({ code, counts }, received, errors) {
    const share = counts.bit_errors ? `${Number((100 * counts.ber).toPrecision(2))}% of the picture's bits` : "Exactly as sent";
    const verdict = counts.bit_errors ? `${count(counts.bit_errors)} wrong bit${counts.bit_errors === 1 ? "" : "s"}` : "No wrong bits";
    this.body.replaceChildren(
      figure(received, `The picture as received with ${code}`),
      el("div", { class: "outcome" },
        el("p", { class: `verdict ${counts.bit_errors ? "" : "clean"}` }, verdict, el("span", { class: "soft" }, share)),
        figure(errors, `Map of the wrong pixels, in white, with ${code}`, "Error map")),
      facts([
        ["Hit by the channel", count(counts.channel_errors)],
        ["Bad blocks", `${count(counts.block_errors)} of ${count(counts.blocks)}`],
        ["Undetected", count(counts.undetected_errors)],
      ]),
    );
  }
}
