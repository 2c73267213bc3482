// The API reference, drawn from the OpenAPI document.

import { byId, el, table } from "./dom.js";

const api = await (await fetch("openapi.json")).json();
const nameOf = (reference) => reference.split("/").pop();

function typeOf(schema = {}) {
  if (schema.$ref) return nameOf(schema.$ref);
  if (schema.anyOf) return schema.anyOf.map(typeOf).join(" or ");
  if (schema.enum) return schema.enum.join(", ");
  if (schema.prefixItems) return `[${schema.prefixItems.map(typeOf).join(", ")}]`;
  return schema.items ? `list of ${typeOf(schema.items)}` : (schema.type ?? "");
}

function fieldRow(name, schema, required, description = schema.description) {
  const fallback = schema.default == null ? "" : `; default ${JSON.stringify(schema.default)}`;
  return [el("code", {}, name), `${typeOf(schema)}${required ? "; required" : fallback}`, description ?? ""];
}

const fieldRows = ({ properties = {}, required = [] }, request) =>
  Object.entries(properties).map(([name, schema]) => fieldRow(name, schema, request && required.includes(name)));
const fieldTable = (heading, rows) => rows.length > 0 && el("div", { class: "scroll" }, table([heading, "Type", "Meaning"], rows));

function operation(path, method, { description, parameters = [], requestBody, responses }) {
  const query = parameters.filter((each) => each.in === "query").map((each) => fieldRow(each.name, each.schema, each.required, each.description));
  const bodies = Object.entries(requestBody?.content ?? {})
    .map(([type, { schema }]) => fieldTable(type, fieldRows(schema.$ref ? api.components.schemas[nameOf(schema.$ref)] : schema, true)));
  const answers = Object.entries(responses).filter(([status]) => status.startsWith("2"))
    .map(([status, { content = {} }]) => `${status} ${Object.entries(content).map(([type, { schema }]) => typeOf(schema) || type).join(" or ")}`);
  const title = el("h3", {}, el("span", { class: "method" }, method.toUpperCase()), el("code", {}, path));
  return el("section", { class: "card" }, title, el("p", {}, description), bodies, fieldTable("Query", query), el("p", { class: "soft" }, `Answers ${answers.join("; ")}`));
}

let heading;
for (const [path, methods] of Object.entries(api.paths)) {
  for (const [method, details] of Object.entries(methods)) {
    if (details.tags[0] !== heading) byId("reference").append(el("h2", {}, (heading = details.tags[0])));
    byId("reference").append(operation(path, method, details));
  }
}
byId("reference").append(el("h2", {}, "Models"));
for (const [name, schema] of Object.entries(api.components.schemas).filter(([each]) => !/Form$|Request$/.test(each))) {
  const about = el("p", {}, schema.description ?? schema.enum?.join(", ") ?? "");
  byId("reference").append(el("section", { class: "card" }, el("h3", {}, name), about, fieldTable("Field", fieldRows(schema))));
}
