// Start-up and routing. The address is #view or #view?..., and the second form names a run.

import * as api from "./api.js";
import { byId } from "./dom.js";
import { MeasureView } from "./measure.js";
import { SendView } from "./send.js";

const views = {};
const shownLinks = { send: "", measure: "" };

function remember(name, query) {
  shownLinks[name] = query;
  byId(`${name}-tab`).href = `#${name}?${query}`;
}

const linkSetter = (name) => (values) => {
  remember(name, String(new URLSearchParams(values)));
  if (!byId(name).hidden) history.replaceState(null, "", byId(`${name}-tab`).href);
};

function route() {
  const [wanted, query = ""] = location.hash.slice(1).split("?");
  const name = wanted === "measure" ? wanted : "send";
  for (const other of Object.keys(views)) {
    byId(other).hidden = other !== name;
    byId(`${other}-tab`).ariaCurrent = other === name ? "page" : null;
  }
  const link = new URLSearchParams(query);
  if (link.has(name === "send" ? "runs" : "run") && query !== shownLinks[name]) {
    remember(name, query);
    views[name].open(link);
  }
}

async function start(tokenWasTyped) {
  try {
    const catalogue = { codes: await api.get("codes"), channels: await api.get("channels") };
    byId("token-form").hidden = true;
    views.send = new SendView(catalogue, linkSetter("send"));
    views.measure = new MeasureView(catalogue, linkSetter("measure"));
    await views.send.start();
    addEventListener("hashchange", route);
    route();
  } catch (problem) {
    if (problem.status !== 401) {
      byId("trouble").textContent = problem.message;
      return;
    }
    byId("token-form").hidden = false;
    byId("token-error").textContent = tokenWasTyped ? "That is not this gateway's token." : "";
    byId("token").focus();
  }
}

byId("token-form").addEventListener("submit", (event) => {
  event.preventDefault();
  api.setToken(byId("token").value.trim());
  start(true);
});
start(false);
