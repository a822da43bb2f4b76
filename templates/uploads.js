// The home page's uploads of tables and event logs.

/** @typedef { {title: string, files: File[], isLog: boolean, name?: string} } Upload */

/** Uploads go one at a time. This settles when all that were chosen so far have ended. */
let allUploads = Promise.resolve();
let unfinishedUploads = 0;

// Unlike fetch, XMLHttpRequest tells how much it has sent.
/** @type {(route: string, files: File[], onProgress: (share: number) => void) => Promise<any>} */
function send(route, files, onProgress) {
  const form = new FormData();
  files.forEach((file) => form.append("file", file, file.webkitRelativePath || file.name));
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open("POST", home + route);
    request.responseType = "json";
    request.upload.onprogress = (event) => onProgress(event.loaded / event.total);
    request.onerror = () =>
      reject(new Error("The upload broke off. The connection may be lost, the name taken, or the file too large or changed."));
    request.onload = () =>
      request.status === 201 ? resolve(request.response) : reject(new Refusal(request.response ?? { detail: request.statusText }));
    request.send(form);
  });
}

/** The options that are filled in. @type {() => URLSearchParams} */
function chosenOptions() {
  const options = new URLSearchParams();
  new FormData(byId("options")).forEach((text, name) => {
    for (const value of String(text).split(/\r?\n/)) if (value) options.append(name, value);
  });
  return options;
}

/** @type {(row: Element, label: string, onClick: () => void) => void} */
function addButton(row, label, onClick) {
  row.append(" ");
  add(row, "button", label).addEventListener("click", onClick);
}

/** Offers to send the same files again. `stored` is the name of the table that they have made, if any.
 * @type {(row: Element, upload: Upload, options: URLSearchParams, stored?: string) => void} */
function offerAgain(row, upload, options, stored) {
  addButton(row, upload.isLog ? "Send it again" : "Send it again with the upload options", () => {
    const fresh = chosenOptions();
    for (const name of ["name", "replace"]) if (options.has(name) && !fresh.has(name)) fresh.set(name, options.get(name) ?? "");
    const isUnchanged = String([...fresh].sort()) === String([...options].sort());
    if (!upload.isLog && !byId("upload-options").open && isUnchanged) return void (byId("upload-options").open = true);
    if (stored && (fresh.get("name") ?? stored) === stored) {
      fresh.set("name", stored);
      fresh.set("replace", "true");
    }
    row.remove();
    enqueue(upload, fresh);
  });
}

/** @type {(row: Element, upload: Upload, options: URLSearchParams, stored: any) => void} */
function showStored(row, upload, options, stored) {
  if (upload.isLog) {
    addProse(row, `${stored.diagnosis} `);
    add(row, "a", "Open its report").href = `v1/event-logs/${stored.id}/report`;
  } else {
    row.append("is the table ");
    add(row, "a", stored.name).href = `v1/datasets/${stored.id}/report`;
    row.append(`, with ${stored.rows.toLocaleString("en")} ${stored.rows === 1 ? "row" : "rows"}.`);
    offerAgain(row, upload, options, stored.name);
  }
  for (const warning of stored.warnings) {
    const notice = add(row, "p");
    notice.className = "notice";
    addProse(notice, warning);
  }
}

/** @type {(row: Element, upload: Upload, options: URLSearchParams, error: Error) => void} */
function showRefused(row, upload, options, error) {
  const cause = add(row, "span");
  cause.className = "failed";
  addProse(cause, error.message);
  if (error instanceof Refusal && error.code === "name_taken") {
    addButton(row, "Replace it", () => {
      row.remove();
      enqueue(upload, new URLSearchParams([...options, ["replace", "true"]]));
    });
  }
  offerAgain(row, upload, options);
}

/** @type {(upload: Upload, options: URLSearchParams) => void} */
function enqueue(upload, options) {
  const row = add(byId("uploads"), "li");
  add(row, "b", `${upload.title} `);
  const [bar, status] = [add(row, "progress"), add(row, "span", " waiting")];
  const query = new URLSearchParams(options);
  if (upload.name && !query.has("name")) query.set("name", upload.name);
  unfinishedUploads += 1;
  allUploads = allUploads.then(async () => {
    await send(upload.isLog ? "v1/event-logs" : `v1/datasets?${query}`, upload.files, (share) => {
      bar.value = share;
      status.textContent = share < 1 ? " sending" : " reading";
    }).then(
      (stored) => showStored(row, upload, options, stored),
      (error) => showRefused(row, upload, options, error),
    );
    bar.remove();
    status.remove();
    unfinishedUploads -= 1;
    await refresh();
  });
}

/** @type {(id: string, uploadsOf: (files: File[]) => Upload[]) => void} */
function onFiles(id, uploadsOf) {
  byId(id).addEventListener("change", () => {
    const files = [...byId(id).files];
    byId(id).value = "";
    if (!files.length) return;
    const uploads = uploadsOf(files);
    const options = chosenOptions();
    // One name for several tables would have each take the place of the one before.
    if (uploads.length > 1) options.delete("name");
    for (const upload of uploads) enqueue(upload, options);
    byId("options").elements.name.value = "";
    byId("options").elements.replace.checked = false;
  });
}

onFiles("tables", (files) => files.map((file) => ({ title: file.name, files: [file], isLog: false })));
onFiles("folder", (files) => {
  const name = files[0].webkitRelativePath.split("/")[0];
  // These are the names that Spark gives the files of a rolled event log.
  return [{ title: name, name, files, isLog: files.some((file) => /^events_\d+_/.test(file.name)) }];
});
onFiles("log", (files) => [{ title: files[0].name, files, isLog: true }]);
byId("options").addEventListener("submit", (/** @type {Event} */ event) => event.preventDefault());
addEventListener("beforeunload", (event) => unfinishedUploads && event.preventDefault());

const replaced = new URLSearchParams(location.hash.slice(1)).get("replace");
if (replaced) {
  byId("upload-options").open = byId("options").elements.replace.checked = true;
  byId("options").elements.name.value = replaced;
  add(byId("uploads"), "li", `Choose the file or folder that is to replace the table ${replaced}.`);
  history.replaceState(null, "", "#");
}
