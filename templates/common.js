// What all pages share: calls to the service, buttons that delete or cancel, and parts that keep themselves current.
"use strict";

/** @type {(id: string) => any} */
const byId = (id) => document.getElementById(id);
const settings = /** @type {HTMLElement} */ (document.currentScript).dataset;
// A browser refuses to send requests to an address with a password in it, which `location.origin` leaves out.
const isServed = location.protocol.startsWith("http");
const home = isServed ? new URL(settings.home ?? "", location.origin + location.pathname).href : "";
const NO_CONNECTION = "unskew cannot be reached. This page keeps trying.";

class Refusal extends Error {
  /** @param { {detail: string, code?: string} } problem */
  constructor(problem) {
    super(problem.detail);
    this.code = problem.code;
  }
}

/** @type {(parent: Element, tag: string, text?: string) => any} */
function add(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

/** Adds a message in the page's own terms, with its `quoted` names as code.
 * @type {(parent: Element, message: string) => void} */
function addProse(parent, message) {
  /** @type {[string, string][]} */
  const terms = JSON.parse(settings.terms ?? "[]");
  const reworded = terms.reduce((text, [api, page]) => text.replaceAll(api, page), message);
  reworded.split(/`([^`]*)`/).forEach((part, index) => (index % 2 ? add(parent, "code", part) : parent.append(part)));
}

/** @type {(message: string) => void} */
function showTrouble(message) {
  byId("trouble").hidden = !message;
  byId("trouble").dataset.message = message;
  byId("trouble").replaceChildren();
  addProse(byId("trouble"), message);
}

/** Throws a Refusal if the service refuses, and another error if it cannot be reached.
 * @type {(route: string, options?: RequestInit) => Promise<any>} */
async function ask(route, options) {
  const response = await fetch(home + route, options);
  const answer = response.status === 204 ? null : await response.json();
  if (!response.ok) throw new Refusal(answer);
  return answer;
}

/** @type {(milliseconds: number) => Promise<void>} */
const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** The HTML that each live part last came with. @type {Map<string, string>} */
const lastSeen = new Map();
let refreshes = 0;

/** Fetches the page again, and swaps the live parts that have changed. Open sections stay open. */
async function refresh() {
  const number = ++refreshes;
  const response = await fetch(location.origin + location.pathname + location.search).catch(() => null);
  const html = await response?.text().catch(() => null);
  if (number !== refreshes) return;
  if (response?.status === 404) return location.reload();
  if (!response?.ok || !html) return showTrouble(NO_CONNECTION);
  if (byId("trouble").dataset.message === NO_CONNECTION) showTrouble("");
  for (const fresh of new DOMParser().parseFromString(html, "text/html").querySelectorAll("[data-live]")) {
    if (lastSeen.get(fresh.id) === fresh.outerHTML) continue;
    lastSeen.set(fresh.id, fresh.outerHTML);
    const open = [...byId(fresh.id).querySelectorAll("details[open][id]")];
    byId(fresh.id).replaceWith(fresh);
    for (const section of open) byId(section.id)?.setAttribute("open", "");
  }
}

async function keepCurrent() {
  for (const part of document.querySelectorAll("[data-live]")) lastSeen.set(part.id, part.outerHTML);
  while (document.querySelector("[data-changing]")) {
    await pause(document.querySelector("[data-live] progress") ? 1500 : 5000);
    if (!document.hidden) await refresh();
  }
}

/** @type {(button: HTMLElement) => Promise<void>} */
async function act({ dataset: action }) {
  if (action.job) {
    sessionStorage.setItem("unskew-job", action.job);
    return location.assign(home);
  }
  if (action.cancel) await ask(`${action.cancel}/cancel`, { method: "POST" });
  if (action.delete) {
    if (!confirm(`Delete ${action.what}? This cannot be undone.`)) return;
    await ask(action.delete, { method: "DELETE" });
  }
  showTrouble("");
  return "thenHome" in action ? location.assign(home) : refresh();
}

document.addEventListener("click", (event) => {
  const button = /** @type {Element} */ (event.target).closest("[data-delete], [data-cancel], [data-job]");
  if (!(button instanceof HTMLElement)) return;
  act(button).catch((error) => {
    showTrouble(error instanceof Refusal ? error.message : "unskew cannot be reached. Try again.");
    byId("trouble").scrollIntoView({ block: "nearest" });
  });
});

// A report that was saved as a file has no service behind it.
document.documentElement.classList.toggle("saved", !isServed);
if (isServed && document.querySelector("[data-changing]")) {
  keepCurrent();
  addEventListener("pageshow", (event) => event.persisted && refresh());
  addEventListener("online", refresh);
  document.addEventListener("visibilitychange", () => document.hidden || refresh());
}
