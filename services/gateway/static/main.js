// Start-up and routing. An address is #view?settings, and holds all that is needed to get its results again.

import * as api from "./api.js";
import { byId } from "./dom.js";
import { LearnView } from "./learn.js";
import { MeasureView } from "./measure.js";
import { SendView } from "./send.js";

const views = {};
const shownLinks = {};

function remember(name, query) {
  shownLinks[name] = query;
  byId(`${name}-tab`).href = query ? `#${name}?${query}` : `#${name}`;
}

/** A new result is a step that Back undoes; a new look at the same one is not. */
const linkSetter = (name) => (values, isStep = true) => {
  remember(name, String(new URLSearchParams(values)).replace(/%(3A|2F|2C)/g, decodeURIComponent));
  const { href } = byId(`${name}-tab`);
  if (!byId(name).hidden && href !== location.href) history[isStep ? "pushState" : "replaceState"](null, "", href);
};

function route() {
  const [wanted, query = ""] = location.hash.slice(1).split(/\?(.*)/);
  const name = Object.hasOwn(views, wanted) ? wanted : "send";
  for (const other of Object.keys(views)) {
    byId(other).hidden = other !== name;
    byId(`${other}-tab`).ariaCurrent = other === name ? "page" : null;
  }
  if (query === shownLinks[name]) return;
  remember(name, query);
  views[name].open(new URLSearchParams(query));
}

async function start(tokenWasTyped) {
  try {
    const catalogue = { codes: await api.get("codes"), channels: await api.get("channels") };
    byId("token-form").hidden = true;
    views.send = new SendView(catalogue, linkSetter("send"));
    views.measure = new MeasureView(catalogue, linkSetter("measure"));
    views.learn = new LearnView(linkSetter("learn"));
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
