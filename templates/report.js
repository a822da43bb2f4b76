// The report's copy buttons, and its links into folded steps.
"use strict";

for (const button of document.querySelectorAll("button")) {
  button.addEventListener("click", async () => {
    const text = button.dataset.copies ?? "";
    if (navigator.clipboard) {
      await navigator.clipboard.writeText(text);
    } else {
      // Browsers keep that interface from pages that come over plain HTTP from another machine.
      const holder = document.body.appendChild(document.createElement("textarea"));
      holder.value = text;
      holder.select();
      document.execCommand("copy");
      holder.remove();
    }
    document.getElementById("copied")?.replaceChildren("Copied.");
  });
}

for (const link of document.querySelectorAll("a")) {
  if (link.hash) link.addEventListener("click", () => document.querySelector(link.hash)?.setAttribute("open", ""));
}
