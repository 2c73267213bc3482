// Forms for specs, generated from /v1/codes and /v1/channels.

import { post } from "./api.js";
import { el } from "./dom.js";

const MOST_CODES = 6;

/** One code or channel: a choice of name, and the options that go with it. */
export class Picker {
  /** With `slider`, the option that sets the noise gets one. `without` names an option that is set elsewhere. */
  constructor(entries, noun, { slider = false, onchoose = () => {}, onslide = () => {} } = {}) {
    Object.assign(this, { entries, slider, onslide, without: null });
    const choices = (some) => some.map(({ name }) => el("option", { value: name }, name));
    const families = [...new Set(entries.map((entry) => entry.family))];
    const grouped = () => families.map((label) => el("optgroup", { label }, choices(entries.filter((entry) => entry.family === label))));
    this.select = el("select", { "aria-label": noun }, families[0] ? grouped() : choices(entries));
    this.select.addEventListener("change", () => {
      this.draw();
      onchoose();
    });
    this.row = el("div", { class: "choice" }, this.select);
    this.body = el("div", { class: "picker" });
    this.error = el("p", { class: "error", "data-field": noun.toLowerCase(), role: "alert" });
    this.node = el("div", { class: "picker" }, this.row, this.body, this.error);
  }

  get entry() {
    return this.entries.find(({ name }) => name === this.select.value);
  }

  get spec() {
    const changed = [...this.inputs].filter(([option, input]) => input.value.trim() && input.value !== String(option.default));
    const pairs = changed.map(([option, input]) => `${option.name}=${input.value.trim()}`).join(",");
    return pairs ? `${this.select.value}:${pairs}` : this.select.value;
  }

  set spec(spec) {
    const [name, pairs = ""] = spec.split(/:(.*)/);
    this.select.value = this.entries.some((entry) => entry.name === name) ? name : this.entries[0].name;
    this.draw(Object.fromEntries(pairs.split(",").map((pair) => pair.split("="))));
  }

  draw(values = {}) {
    const isMatrix = this.entry.name === "matrix";
    const options = this.entry.options.filter(({ name }) => name !== (isMatrix ? "file" : this.without));
    const main = this.slider && options.find((option) => option.typical);
    this.inputs = new Map(options.map((option) => {
      const input = option.choices.length ? el("select", {}, option.choices.map((choice) => el("option", {}, String(choice)))) : el("input");
      input.value = values[option.name] ?? option.default ?? (option.required || option === main ? option.typical?.[1] : null) ?? "";
      return [option, input];
    }));
    const fields = options.filter((option) => option !== main)
      .map((option) => el("label", { class: "field", title: option.help }, option.name, this.inputs.get(option)));
    this.select.title = this.entry.summary;
    this.body.replaceChildren();
    if (isMatrix) this.body.append(this.uploader(this.inputs.get(options.find(({ name }) => name === "id"))));
    if (main) this.body.append(el("p", { class: "soft" }, this.entry.summary), this.sliderFor(main));
    if (fields.length) this.body.append(el("details", options.some((option) => option.required && option !== main) ? { open: "" } : {}, el("summary", {}, "Options"), el("div", { class: "options" }, fields)));
    this.body.hidden = !this.body.children.length;
  }

  /** A matrix reaches the services by content, and then goes by its id. */
  uploader(id) {
    const [file, size] = [el("input", { type: "file" }), el("span", { class: "soft" })];
    file.addEventListener("change", async () => {
      id.value = size.textContent = this.error.textContent = "";
      if (!file.files.length) return;
      const form = new FormData();
      form.append("file", file.files[0]);
      try {
        const stored = await post("matrices", form);
        id.value = stored.id;
        size.textContent = `n = ${stored.n}, k = ${stored.k}`;
      } catch (problem) {
        this.error.textContent = problem.message;
      }
    });
    return el("label", { class: "field" }, "Parity-check matrix", file, size);
  }

  sliderFor(option) {
    const [low, , high] = option.typical;
    const exact = this.inputs.get(option);
    const logarithmic = low > 0 && high / low >= 100;
    const toValue = (place) => (logarithmic ? low * (high / low) ** place : low + place * (high - low));
    const toPlace = (value) => (logarithmic ? Math.log(value / low) / Math.log(high / low) : (value - low) / (high - low));
    const range = el("input", { type: "range", min: 0, max: 1, step: 0.01, "aria-label": `Noise: ${option.help}` });
    const followNumber = () => {
      range.value = toPlace(Number(exact.value)) || 0;
      range.setAttribute("aria-valuetext", exact.value);
    };
    range.addEventListener("input", () => {
      exact.value = Number(toValue(Number(range.value)).toPrecision(3));
      range.setAttribute("aria-valuetext", exact.value);
    });
    range.addEventListener("change", this.onslide);
    exact.setAttribute("aria-label", option.name);
    exact.addEventListener("input", followNumber);
    followNumber();
    return el("div", { class: "slider" }, range, exact, el("span", { class: "soft" }, `${option.name}: ${option.help}`));
  }
}

/** Several codes to compare. */
export class CodeList {
  constructor(entries, parent) {
    Object.assign(this, { entries, pickers: [] });
    this.list = el("div", { class: "code-list" });
    this.adder = el("button", { type: "button", class: "link", onclick: () => this.add(this.unused()).select.focus() }, "+ Add a code");
    parent.append(this.list, this.adder, el("p", { class: "error", "data-field": "codes", role: "alert" }));
  }

  get specs() {
    return this.pickers.map((picker) => picker.spec);
  }

  set specs(specs) {
    this.pickers = [];
    this.list.replaceChildren();
    specs.slice(0, MOST_CODES).forEach((spec) => this.add(spec));
  }

  unused() {
    return this.entries.findLast(({ name, n }) => n && !this.specs.includes(name)).name;
  }

  add(spec) {
    const picker = new Picker(this.entries, "Code");
    picker.spec = spec;
    const remove = () => {
      this.pickers = this.pickers.filter((other) => other !== picker);
      picker.node.remove();
      this.adder.hidden = false;
      this.adder.focus();
    };
    picker.row.append(el("button", { type: "button", class: "remove", "aria-label": "Remove this code", onclick: remove }, "×"));
    this.pickers.push(picker);
    this.list.append(picker.node);
    this.adder.hidden = this.pickers.length >= MOST_CODES;
    return picker;
  }
}
