// The home page: sends files and a query, follows the job, and opens its report.
"use strict";

/** @type {(id: string) => any} */
const byId = (id) => document.getElementById(id);
/** @type {HTMLTextAreaElement} */
const sql = byId("sql");

/** @type {(parent: Element, tag: string, text?: string) => any} */
function add(parent, tag, text = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  return child;
}

async function refreshLists() {
  const page = new DOMParser().parseFromString(await (await fetch(".")).text(), "text/html");
  byId("lists").replaceWith(page.getElementById("lists"));
}

// Unlike fetch, XMLHttpRequest tells how much it has sent.
/** @type {(route: string, files: File[], onProgress: (share: number) => void) => Promise<any>} */
function send(route, files, onProgress) {
  const form = new FormData();
  files.forEach((file) => form.append("file", file, file.webkitRelativePath || file.name));
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("POST", route);
    request.responseType = "json";
    request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    request.onerror = () => reject(new Error("The upload broke off. The name may be taken, or the file too large."));
    request.onload = () =>
      request.status === 201 ? resolve(request.response) : reject(new Error(request.response?.detail ?? request.statusText));
    request.send(form);
  });
}

/** @type {(title: string, route: string, files: File[], describe: (status: Element, stored: any) => void) => Promise<void>} */
async function upload(title, route, files, describe) {
  const row = add(byId("uploads"), "li");
  add(row, "b", `${title} `);
  const [bar, status] = [add(row, "progress"), add(row, "span", " sending")];
  try {
    const stored = await send(route, files, (share) => {
      bar.value = share;
      status.textContent = share < 1 ? " sending" : " reading";
    });
    status.textContent = "";
    describe(status, stored);
    for (const warning of stored.warnings) add(row, "p", warning).className = "notice";
    await refreshLists();
  } catch (error) {
    status.textContent = /** @type {Error} */ (error).message;
    status.className = "failed";
  }
  bar.remove();
}

/** @type {(status: Element, table: {name: string, rows: number}) => void} */
function describeTable(status, table) {
  status.textContent = `is the table ${table.name}, with ${table.rows.toLocaleString("en")} rows.`;
}

/** @type {(status: Element, log: {id: string, diagnosis: string}) => void} */
function describeLog(status, log) {
  status.append(`${log.diagnosis} `);
  add(status, "a", "Open its report").href = `v1/event-logs/${log.id}/report`;
}

/** @type {(id: string, take: (files: File[]) => Promise<void>) => void} */
function onFiles(id, take) {
  byId(id).addEventListener("change", async () => {
    const files = [...byId(id).files];
    byId(id).value = "";
    if (files.length) await take(files);
  });
}

onFiles("tables", async (files) => {
  for (const file of files) await upload(file.name, "v1/datasets", [file], describeTable);
});
onFiles("folder", (files) => {
  const name = files[0].webkitRelativePath.split("/")[0];
  return upload(name, `v1/datasets?name=${encodeURIComponent(name)}`, files, describeTable);
});
onFiles("log", (files) => upload(files[0].name, `v1/event-logs?name=${encodeURIComponent(files[0].name)}`, files, describeLog));

/** @type {(faulty?: number) => void} */
function numberLines(faulty) {
  const numbers = sql.value.split("\n").map((_, index) => {
    const number = document.createElement(index + 1 === faulty ? "mark" : "div");
    number.textContent = String(index + 1);
    return number;
  });
  byId("lines").replaceChildren(...numbers);
  byId("lines").scrollTop = sql.scrollTop;
}

/** @type {(detail: string) => void} */
function showFault(detail) {
  const [, line, column] = (detail.match(/line (\d+)(?:, column (\d+))?/) ?? []).map(Number);
  const lines = sql.value.split("\n");
  byId("fault").hidden = false;
  byId("fault").replaceChildren(detail);
  if (!lines[line - 1]) return;
  const [text, at] = [lines[line - 1], (column || 1) - 1];
  const [word] = text.slice(at).match(column ? /^[\w.]+|^.?/ : /.*/) ?? [""];
  const quoted = add(byId("fault"), "pre", `${line}  ${text.slice(0, at)}`);
  add(quoted, "mark", word);
  quoted.append(text.slice(at + word.length));
  const start = lines.slice(0, line - 1).reduce((length, own) => length + own.length + 1, at);
  sql.focus();
  sql.setSelectionRange(start, start + word.length);
  sql.scrollTop = Math.max(0, line - 4) * parseFloat(getComputedStyle(sql).lineHeight);
  numberLines(line);
}

/** @type {() => object} */
function spec() {
  /** @type {string[]} */
  const lines = byId("variables").value.split("\n");
  const pairs = lines.filter((line) => line.includes("=")).map((line) => line.split(/=(.*)/, 2).map((part) => part.trim()));
  return {
    sql: sql.value,
    dialect: byId("dialect").value,
    variables: Object.fromEntries(pairs),
    compare: byId("compare").checked ? ["none"] : [],
    ...(byId("large").checked && { broadcast_limit: 0 }),
    ...(byId("engine").value && { engine: "spark", keep_result: false }),
  };
}

/** @type {(route: string, options: RequestInit) => Promise<any>} */
async function ask(route, options) {
  const response = await fetch(route, options);
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.detail);
  return answer;
}

async function run() {
  let job = await ask("v1/jobs", { method: "POST", body: JSON.stringify(spec()) });
  byId("cancel").hidden = false;
  byId("cancel").onclick = () => fetch(`v1/jobs/${job.id}/cancel`, { method: "POST" });
  while (!job.finished_at) {
    byId("progress").value = job.progress;
    byId("phase").textContent = job.phase;
    job = await ask(`v1/jobs/${job.id}`, { headers: { Prefer: "wait=1" } });
  }
  if (job.status !== "succeeded") throw new Error(job.error?.detail ?? "The job was canceled.");
  location.assign(`v1/jobs/${job.id}/report`);
}

byId("query").addEventListener("submit", async (/** @type {Event} */ event) => {
  event.preventDefault();
  if (byId("run").disabled) return;
  byId("fault").hidden = byId("cancel").hidden = byId("run").disabled = true;
  byId("running").hidden = false;
  byId("progress").removeAttribute("value");
  byId("phase").textContent = "checking";
  await run().catch((error) => showFault(error.message));
  byId("running").hidden = true;
  byId("run").disabled = false;
});
byId("engine").addEventListener("change", () => {
  const target = byId("engine");
  byId("dialect").disabled = Boolean(target.value);
  if (target.value) byId("dialect").value = "spark";
  // On a real Spark the tables have their real sizes.
  byId("large").checked = !target.value;
});
sql.addEventListener("input", () => numberLines());
sql.addEventListener("scroll", () => (byId("lines").scrollTop = sql.scrollTop));
sql.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) byId("query").requestSubmit();
});
addEventListener("pageshow", () => numberLines());
setInterval(() => document.querySelector("#lists progress") && refreshLists(), 2000);
