// Keeps the page live, and opens its forms.

import { drawCharts } from "./chart.js";

const refreshEvery = 2000;
const pulse = /** @type {HTMLElement} */ (document.getElementById("pulse"));
const offline = /** @type {HTMLElement} */ (document.getElementById("offline"));
const live = /** @type {HTMLElement} */ (document.getElementById("live"));
let paused = false;

function showPulse() {
  [pulse.textContent, pulse.className] = paused ? ["Paused", "plain"] : offline.hidden ? ["Live", "plain good"] : ["Offline", "plain bad"];
}

async function refresh() {
  const response = await fetch(location.href, { signal: AbortSignal.timeout(30000) });
  if (response.redirected) {
    location.assign(response.url); // the session has ended
    return;
  }
  const fresh = new DOMParser().parseFromString(await response.text(), "text/html").getElementById("live");
  if (!fresh || !response.ok && !live.hasAttribute("data-problem")) throw new Error(response.statusText);
  if (live.hasAttribute("data-problem")) {
    if (response.ok) location.reload();
    return;
  }
  if (paused) return;
  // Merging, unlike replacing, keeps the focus and each scroll position.
  Idiomorph.morph(live, fresh, {
    callbacks: { beforeNodeMorphed: (node) => !(node instanceof Element && node.matches(".plot, .picker")) },
  });
  drawCharts();
}

async function keepLive() {
  for (;;) {
    await new Promise((resolve) => setTimeout(resolve, refreshEvery));
    if (paused || document.hidden || isCopying()) continue;
    offline.hidden = await refresh().then(() => true, () => false);
    showPulse();
  }
}

function isCopying() {
  const selection = getSelection();
  return selection?.isCollapsed === false && live.contains(selection.anchorNode);
}

/**
 * Opens a form, with the fields that its button names.
 * @param {DOMStringMap} given
 */
function openForm({ dialog: id = "", ...given }) {
  const dialog = document.getElementById(id);
  if (!(dialog instanceof HTMLDialogElement)) return;
  for (const field of dialog.querySelectorAll("input, select")) {
    if (!(field instanceof HTMLInputElement || field instanceof HTMLSelectElement)) continue;
    // A key or label left over from another button would narrow the command unnoticed.
    field.value = given[field.name] ?? (["key", "label"].includes(field.name) ? "" : field.value);
  }
  dialog.showModal();
  if (document.activeElement instanceof HTMLInputElement && !document.activeElement.readOnly) document.activeElement.select();
}

/**
 * The clipboard is only open to pages on HTTPS or localhost. Elsewhere the secret is left selected.
 * @param {HTMLButtonElement} button
 */
async function copySecret(button) {
  const secret = /** @type {HTMLElement} */ (document.getElementById("secret"));
  getSelection()?.selectAllChildren(secret);
  try {
    await navigator.clipboard.writeText(secret.textContent ?? "");
    button.textContent = "Copied";
  } catch {
    button.textContent = "Press Ctrl+C";
  }
}

// A second click would throw away the answer to the first, which may hold a secret.
document.addEventListener("submit", ({ target, submitter }) => {
  if (target instanceof HTMLFormElement && target.closest("dialog") && submitter instanceof HTMLButtonElement) submitter.disabled = true;
});

document.addEventListener("click", ({ target }) => {
  if (!(target instanceof HTMLButtonElement)) return;
  if (target.dataset.dialog) openForm({ ...target.dataset });
  if ("close" in target.dataset) target.closest("dialog")?.close();
  if (target.id === "copy") copySecret(target);
  if (target === pulse) {
    paused = !paused;
    showPulse();
  }
});

document.addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.ctrlKey || event.metaKey || document.activeElement?.matches("input, select, dialog *")) return;
  document.getElementById("search")?.focus();
  event.preventDefault();
});

// A confirmation is shown once, and not again on a reload.
const address = new URL(location.href);
if (address.searchParams.has("done")) {
  address.searchParams.delete("done");
  history.replaceState(null, "", address);
  setTimeout(() => document.getElementById("done")?.remove(), 8000);
}

// A secret is shown once too: a reload or Back asks for the account, and does not send the form again.
if (document.getElementById("secret")) history.replaceState(null, "", address);

// A page that Back restores has forms whose commands may have been sent, and would not act again.
addEventListener("pageshow", (event) => event.persisted && location.reload());

const failed = document.querySelector("dialog[data-failed]");
if (failed instanceof HTMLDialogElement) failed.showModal();
drawCharts();
showPulse();
// The answer to a refused request stays, unless waiting can mend it.
pulse.hidden = live.hasAttribute("data-still") || live.dataset.problem === "";
if (!pulse.hidden) keepLive();
