// The home page's query form: keeps what was typed, runs it, follows the job, and opens its report.

/** @type {HTMLTextAreaElement} */
const sql = byId("sql");
const TEXTS = ["sql", "engine", "dialect", "variables", "more"];
const TICKS = ["large", "compare"];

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
  byId("fault").replaceChildren();
  addProse(byId("fault"), detail);
  if (detail.includes("`variables`")) byId("variables-fold").open = true;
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

/** Brings the rest of the form in line with its values, and keeps them for the next visit in this tab. */
function onEdit() {
  byId("dialect").disabled = Boolean(byId("engine").value);
  if (byId("engine").value) byId("dialect").value = "spark";
  numberLines();
  const draft = [...TEXTS.map((id) => [id, byId(id).value]), ...TICKS.map((id) => [id, byId(id).checked])];
  sessionStorage.setItem("unskew-draft", JSON.stringify(Object.fromEntries(draft)));
}

/** @type {(draft: Record<string, string | boolean>) => void} */
function fillIn(draft) {
  for (const [id, value] of Object.entries(draft)) byId(id)[TICKS.includes(id) ? "checked" : "value"] = value;
  if (byId("engine").selectedOptions[0]?.disabled ?? true) byId("engine").value = "";
  for (const id of ["variables", "more"]) byId(`${id}-fold`).open = Boolean(byId(id).value);
  onEdit();
}

/** Shows a job's spec in the form. One without SQL is shown as its JSON. @type {(spec: any) => void} */
function fillInSpec(spec) {
  if (spec.from) return fillIn({ sql: JSON.stringify(spec, null, 2), variables: "", more: "" });
  const { sql: text, engine, dialect, variables, compare, ...more } = spec;
  const isLarge = more.broadcast_limit === 0;
  if (isLarge) delete more.broadcast_limit;
  if (compare?.some((/** @type {string} */ strategy) => strategy !== "none")) more.compare = compare;
  if (engine && more.keep_result === false) delete more.keep_result;
  fillIn({
    sql: text ?? "",
    engine: engine ?? "",
    dialect: dialect ?? (engine ? "spark" : "datafusion"),
    variables: Object.entries(variables ?? {}).map((pair) => pair.join("=")).join("\n"),
    more: Object.keys(more).length ? JSON.stringify(more) : "",
    large: isLarge,
    compare: Boolean(compare?.length),
  });
}

/** A stored spec, without the fields that the service filled in. @type {(spec: object) => object} */
function withoutDefaults(spec) {
  /** @type {Record<string, unknown>} */
  const defaults = { dry_run: false, partitions: 64, broadcast_limit: 128 * 2 ** 20 };
  return Object.fromEntries(Object.entries(spec).filter(([name, value]) => name !== "seed" && value !== defaults[name]));
}

/** @type {() => string} */
function specJson() {
  if (sql.value.trimStart().startsWith("{")) return sql.value;
  /** @type {string[]} */
  const lines = byId("variables").value.split("\n");
  const pairs = lines.filter((line) => line.includes("=")).map((line) => line.split(/=(.*)/, 2).map((part) => part.trim()));
  let more;
  try {
    more = JSON.parse(byId("more").value.trim() || "{}");
  } catch {
    throw new Refusal({ detail: 'What is under “More job fields” is not JSON. Write it like `{"keys": "any"}`, or clear it.' });
  }
  return JSON.stringify({
    sql: sql.value,
    dialect: byId("dialect").value,
    variables: Object.fromEntries(pairs),
    compare: byId("compare").checked && !more.dry_run ? ["none"] : [],
    ...(byId("large").checked && { broadcast_limit: 0 }),
    ...(byId("engine").value && { engine: "spark", keep_result: false }),
    ...more,
  });
}

/** Like `ask`, but it outlasts a lost connection. @type {(route: string, options: RequestInit) => Promise<any>} */
async function keepAsking(route, options) {
  for (;;) {
    try {
      return await ask(route, options);
    } catch (error) {
      if (error instanceof Refusal) throw error;
      byId("phase").textContent = "waiting for the connection";
      await pause(1000);
    }
  }
}

async function afterUploads() {
  while (unfinishedUploads) {
    byId("phase").textContent = "waiting for the uploads";
    await allUploads;
  }
}

/** @type {() => Promise<any>} */
async function submit() {
  const body = specJson();
  await afterUploads();
  byId("phase").textContent = "checking";
  // With this key, a request that is repeated after a lost connection makes no second job.
  const headers = { "Idempotency-Key": crypto.getRandomValues(new Uint32Array(4)).join("-") };
  return keepAsking("v1/jobs", { method: "POST", body, headers });
}

/** @type {(job: any) => Promise<void>} */
async function follow(job) {
  byId("cancel").hidden = false;
  byId("cancel").dataset.cancel = `v1/jobs/${job.id}`;
  refresh();
  while (!job.finished_at) {
    byId("progress").value = job.progress;
    byId("phase").textContent = job.phase;
    job = await keepAsking(`v1/jobs/${job.id}`, { headers: { Prefer: "wait=1" } });
  }
  await refresh();
  if (job.status !== "succeeded") throw new Error(job.error?.detail ?? "The job was canceled.");
  await afterUploads();
  location.assign(`${home}v1/jobs/${job.id}/report`);
}

byId("query").addEventListener("submit", async (/** @type {Event} */ event) => {
  event.preventDefault();
  if (byId("run").disabled) return;
  byId("fault").hidden = byId("cancel").hidden = byId("run").disabled = true;
  byId("running").hidden = false;
  byId("progress").removeAttribute("value");
  await submit().then(follow).catch((error) => showFault(error.message));
  byId("running").hidden = true;
  byId("run").disabled = false;
});
byId("engine").addEventListener("change", () => {
  // On a real Spark the tables have their real sizes.
  byId("large").checked = !byId("engine").value;
  onEdit();
});
byId("query").addEventListener("input", onEdit);
sql.addEventListener("scroll", () => (byId("lines").scrollTop = sql.scrollTop));
sql.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) byId("query").requestSubmit();
});

/** Fills the form from the draft, or from the job or the log's stage whose page has led here. */
async function restore() {
  fillIn(JSON.parse(sessionStorage.getItem("unskew-draft") ?? "{}"));
  const edited = new URLSearchParams(location.hash.slice(1)).get("edit");
  const ofStage = sessionStorage.getItem("unskew-job");
  if (!edited && !ofStage) return;
  sessionStorage.removeItem("unskew-job");
  history.replaceState(null, "", "#");
  const spec = edited ? (await ask(`v1/jobs/${encodeURIComponent(edited)}`)).spec : JSON.parse(ofStage ?? "{}");
  fillInSpec(edited ? withoutDefaults(spec) : spec);
  sql.focus();
  if (!sql.value) showFault("The log does not have the query's text. Paste the query here. The settings of its run are filled in.");
}

restore().catch((error) => showFault(error.message));
