// The gateway's public API. Pictures are fetched too, since an <img> cannot carry a token.

const RETRY_MILLISECONDS = 1000;

export class Problem extends Error {
  constructor(status, { detail, field }) {
    super(detail.charAt(0).toUpperCase() + detail.slice(1));
    Object.assign(this, { status, field });
  }
}

export const setToken = (token) => sessionStorage.setItem("token", token);
export const hasEnded = (run) => !["queued", "running"].includes(run.status);

async function request(path, { headers = {}, ...options } = {}) {
  const token = sessionStorage.getItem("token");
  if (token) headers.Authorization = `Bearer ${String.fromCharCode(...new TextEncoder().encode(token))}`;
  let reply;
  try {
    reply = await fetch(`v1/${path}`, { headers, ...options });
  } catch {
    throw new Problem(503, { detail: "the gateway is not answering; is it still running?" });
  }
  if (reply.ok) return reply;
  throw new Problem(reply.status, await reply.json().catch(() => ({ detail: `the gateway answered ${reply.status}` })));
}

export const get = async (path) => (await request(path)).json();

/** As `get`, but waits its turn while the gateway is busy with others of its kind. */
export async function getInTurn(path) {
  for (;;) {
    try {
      return await get(path);
    } catch (problem) {
      if (problem.status !== 429) throw problem;
      await new Promise((resolve) => setTimeout(resolve, RETRY_MILLISECONDS));
    }
  }
}

export const getFile = async (path) => (await request(path)).blob();
export const remove = async (path) => (await request(path, { method: "DELETE", keepalive: true })).json();

/** The first DELETE of a run under way only cancels it. Whatever is missed will expire. */
export const free = (path) => remove(path).then((run) => run.status === "cancelled" && remove(path)).catch(() => {});

export async function post(path, content) {
  const json = { body: JSON.stringify(content), headers: { "Content-Type": "application/json" } };
  return (await request(path, { method: "POST", ...(content instanceof FormData ? { body: content } : json) })).json();
}

/** Show a run as it changes, until it ends or is no longer wanted. Runs outlive an outage, so this waits one out. */
export async function follow(path, seconds, show, wanted) {
  for (let wait = 0; wanted(); wait = seconds) {
    try {
      const run = await get(`${path}?wait=${wait}`);
      if (wanted()) show(run);
      if (hasEnded(run)) return run;
    } catch (problem) {
      if (problem.status !== 503) throw problem;
      await new Promise((resolve) => setTimeout(resolve, RETRY_MILLISECONDS));
    }
  }
  return null;
}
