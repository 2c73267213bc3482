// The picture to send. It is uploaded once, as a transmission with no noise, whose original the others send again.

import * as api from "./api.js";

export const SCALED_PIXELS = 600;
const KEEP_SECONDS = 3600;
export const pathOf = (run) => `transmissions/${encodeURIComponent(run.id)}`;
export const stretchFor = (run) => (run.view?.needs_stretch ? "?stretch=true" : "");

function form(fields) {
  const content = new FormData();
  for (const [name, value] of Object.entries(fields)) if (value != null) content.set(name, value);
  return content;
}

/** A gateway may keep runs for less than the page would ask. */
const transmit = (fields) =>
  api.post("transmissions", form({ ...fields, keep_seconds: KEEP_SECONDS })).catch((problem) => {
    if (problem.field !== "keep_seconds") throw problem;
    return api.post("transmissions", form(fields));
  });

export class Source {
  /** `file` is a File, or the name of a built-in picture. */
  constructor(file, isFull) {
    Object.assign(this, { file, isFull, isBuiltIn: typeof file === "string", name: file.name ?? file });
    this.upload();
  }

  upload() {
    const content = this.isBuiltIn ? api.getFile(`pictures/${this.file}`).then((png) => new File([png], this.name)) : Promise.resolve(this.file);
    this.run = content.then((file) => transmit({ file, code: "uncoded", channel: "bsc:p=0", resize: this.isFull ? null : SCALED_PIXELS }));
    this.shown = this.run.then((run) => api.getFile(`${pathOf(run)}/original${stretchFor(run)}`));
    this.shown.catch(() => {}); // whoever waits for it reports that
  }

  async send(fields) {
    const again = async () => transmit({ ...fields, original: (await this.run).id });
    return again().catch((problem) => {
      if (problem.status !== 404) throw problem;
      this.upload(); // it has expired
      return again();
    });
  }

  free() {
    this.run.then((run) => api.free(pathOf(run)), () => {});
  }
}
