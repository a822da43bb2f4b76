// The report's copy buttons, and its links into folded steps.

/** @type {(text: string) => Promise<void>} */
async function copy(text) {
  if (navigator.clipboard) {
    await navigator.clipboard.writeText(text);
  } else {
    // Browsers keep that interface from pages that come over plain HTTP from another machine.
    const holder = add(document.body, "textarea", text);
    holder.select();
    document.execCommand("copy");
    holder.remove();
  }
  byId("copied").replaceChildren("Copied.");
}

document.addEventListener("click", (event) => {
  const target = /** @type {Element} */ (event.target).closest("[data-copies], a[href^='#']");
  if (target instanceof HTMLButtonElement) copy(target.dataset.copies ?? "");
  if (target instanceof HTMLAnchorElement) byId(target.hash.slice(1))?.setAttribute("open", "");
});
