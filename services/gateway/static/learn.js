// The Learn view. It only shows: the gateway does the mathematics.

import * as api from "./api.js";
import { byId, el, table } from "./dom.js";
import { clearErrors, numberIn, showError } from "./forms.js";

const toggled = (places, place) => (places.includes(place) ? places.filter((other) => other !== place) : [...places, place]);
const placesIn = (text) => (text ? text.split(",").map(Number) : []);
const plural = (number, noun) => `${number} ${noun}${number === 1 ? "" : "s"}`;
const lesson = (name, values) => api.get(`lessons/${name}?${new URLSearchParams(values)}`);

export class LearnView {
  constructor(setLink) {
    Object.assign(this, { setLink, ones: [0, 2, 3], flips: [], round: null, search: byId("perfect-form") });
    byId("lesson-code").addEventListener("change", () => this.correct({ ones: [0, 2, 3], flips: [] }));
    byId("strategy").addEventListener("change", () => this.deal(this.round));
    for (const [id, event] of [["squares", "change"], ["new-board", "click"]]) byId(id).addEventListener(event, () => this.deal());
    byId("show-flip").addEventListener("click", () => this.flip(this.round.flip));
    this.search.addEventListener("submit", (event) => {
      event.preventDefault();
      this.findPerfect();
    });
  }

  open(link) {
    for (const [id, name] of [["lesson-code", "code"], ["strategy", "strategy"]]) {
      if ([...byId(id).options].some(({ value }) => value === link.get(name))) byId(id).value = link.get(name);
    }
    for (const name of ["alphabet", "max_length"].filter((field) => link.has(field))) this.search.elements[name].value = link.get(name);
    this.correct({ ones: link.has("ones") ? placesIn(link.get("ones")) : this.ones, flips: placesIn(link.get("flips")) });
    this.deal(link.has("board") ? { board: link.get("board"), square: link.get("square") ?? 0 } : null);
    this.findPerfect();
  }

  remember() {
    const [{ alphabet, max_length }, round] = [this.search.elements, this.round && { board: this.round.board, square: this.round.square }];
    const word = { code: byId("lesson-code").value, ones: this.ones, flips: this.flips };
    this.setLink({ ...word, strategy: byId("strategy").value, ...round, alphabet: alphabet.value, max_length: max_length.value }, false);
  }

  async correct(changes) {
    const { ones, flips } = Object.assign(this, changes);
    const asked = [["code", byId("lesson-code").value], ...ones.map((place) => ["ones", place]), ...flips.map((place) => ["flips", place])];
    try {
      const found = await lesson("syndrome", asked);
      if (flips === this.flips && ones === this.ones) this.drawWord(found);
      this.remember();
    } catch (problem) {
      byId("word-verdict").textContent = `${problem.message}.`;
    }
  }

  drawWord({ k, corrects, parity_check, sent, received, syndrome, blamed, outcome }) {
    const row = (name, cells, last = "", attributes = {}) => el("tr", attributes, el("th", { scope: "row" }, name), cells.map((cell) => el("td", {}, cell)), el("td", { class: "sum" }, last));
    const bit = (name, value, place, change, isMarked) =>
      el("button", { type: "button", id: `${name}-${place}`, class: isMarked ? "bit flipped" : "bit", "aria-label": `${name} bit ${place}: ${value}`, onclick: () => this.correct(change()) }, String(value));
    const checks = parity_check.map((ones, check) => row(check ? "" : "Checks",
      ones.map((one, place) => el("span", { class: blamed.includes(place) ? "dot blamed" : "dot" }, one ? "●" : "·")), String(syndrome[check]), { class: syndrome[check] ? "broken" : "" }));
    const focused = document.activeElement.id;
    byId("word").replaceChildren(el("table", { class: "word" }, el("tbody", {},
      row("Sent", sent.map((value, place) => (place < k ? bit("Message", value, place, () => ({ ones: toggled(this.ones, place) })) : String(value)))),
      row("Received", received.map((value, place) => bit("Received", value, place, () => ({ flips: toggled(this.flips, place) }), value !== sent[place])), "Syndrome"),
      checks,
      row("Corrected", received.map((value, place) => el("span", { class: blamed.includes(place) ? "blamed" : "" }, outcome === "detected" ? "?" : String(value ^ blamed.includes(place))))))));
    if (focused) byId(focused)?.focus();
    const [flips, limit] = [plural(this.flips.length, "flip"), `This code corrects ${plural(corrects, "error")}`];
    byId("word-verdict").className = `verdict ${["clean", "corrected"].includes(outcome) ? "clean" : "bad"}`;
    byId("word-verdict").textContent = {
      clean: "Every check holds. Click a received bit to flip it.",
      corrected: `Corrected ${flips}: the syndrome is the sum of the shaded columns.`,
      detected: `Detected, but not corrected. ${limit}, and no pattern so small gives this syndrome.`,
      wrong: `Wrong. ${limit}; after ${flips}, another codeword is the nearest.`,
    }[outcome];
  }

  async deal(round) {
    try {
      const given = round ? { board: round.board, square: round.square } : { squares: byId("squares").value };
      this.round = await lesson("chessboard", { strategy: byId("strategy").value, ...given });
      byId("squares").value = this.round.board.length;
      this.drawBoard(this.round.board, null, `The board names square ${this.round.named_before}, and must name ${this.round.square}.`);
      this.remember();
    } catch (problem) {
      byId("board-verdict").textContent = `${problem.message}.`;
    }
  }

  async flip(coin) {
    const { round } = this;
    const board = [...round.board].map((side, index) => Number(side) ^ (index === round.board.length - 1 - coin)).join("");
    const { named_before: named } = await lesson("chessboard", { strategy: round.strategy, board, square: round.square });
    if (round === this.round) this.drawBoard(board, coin, `With coin ${coin} flipped, your friend names square ${named}. ${named === round.square ? "You both win." : "Try another."}`);
  }

  drawBoard(board, flipped, words) {
    const focused = document.activeElement.id;
    byId("board").style.setProperty("--side", 2 ** Math.ceil(Math.log2(board.length) / 2));
    byId("board").replaceChildren(...[...board].reverse().map((side, square) => {
      const marks = [side === "1" && "heads", square === this.round.square && "pointed", square === flipped && "flipped"].filter(Boolean).join(" ");
      return el("button", { type: "button", id: `coin-${square}`, class: marks, "aria-label": `Coin ${square}: ${side === "1" ? "heads" : "tails"}`, onclick: () => this.flip(square) }, String(square));
    }));
    if (focused) byId(focused)?.focus();
    byId("board-verdict").textContent = words;
  }

  async findPerfect() {
    clearErrors(byId("perfect"));
    try {
      const { alphabet, max_length } = this.search.elements;
      const found = await lesson("perfect", { alphabet: numberIn(alphabet, { whole: true, least: 2 }), max_length: numberIn(max_length, { whole: true, least: 1 }) });
      const rows = found.filter(({ kind, e }) => kind !== "repetition" || e < 3).map(({ n, k, e, kind, reason }) => [String(n), String(k), String(e), kind, reason]);
      const more = rows.length < found.length && el("p", { class: "soft" }, "Every longer repetition code of odd length is perfect too.");
      byId("perfect-codes").replaceChildren(...[rows.length ? table(["n", "k", "Corrects", "Kind", "Why"], rows) : "There is none so short.", more].filter(Boolean));
      this.remember();
    } catch (problem) {
      showError(byId("perfect"), problem);
    }
  }
}
