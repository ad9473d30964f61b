// Keeps each panel of the dashboard up to date.

/** @import {Counters, Entry, Member, Message, OverlayNode, Status} from "./api.js" */
import { Unauthorized, events, get, signIn } from "./api.js";
import { find, html, note, row, show, svg } from "./dom.js";
import { byName, drawOverlay } from "./overlay.js";

const REFRESH_MS = 1000;
/** The overlay (the links between nodes) is refreshed less often, as each refresh asks every node. */
const OVERLAY_MS = 3000;
const TAIL_MS = 200;
const HISTORY_SAMPLES = 60;
const MAX_ROWS = 50;
const MAX_MEMBER_ROWS = 500;

/** @type {[string, (counters: Counters) => number][]} */
const RATES = [
  ["Delivered a second", (counters) => counters.delivered],
  ["Published a second", (counters) => counters.published],
  ["Duplicates a second", (counters) => counters.duplicates],
  ["Peer bytes a second", (counters) => counters.bytes_sent + counters.bytes_received],
];

const panel = (/** @type {string} */ id) => find(id, HTMLElement);
const input = (/** @type {string} */ id) => find(id, HTMLInputElement);
const sender = find("sender", HTMLSelectElement);
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumFractionDigits: 1 });

/** @type {Status | null} Null while the agent does not answer. */
let status = null;
/** @type {{at: number, counters: Counters}[]} */
let history = [];
/** @type {Member[]} */
let members = [];
/** @type {OverlayNode[]} */
let nodes = [];
/** @type {string | null} */
let chosenSender = null;
/** @type {AbortController | null} */
let tail = null;
let paused = false;

/** @type {(ms: number) => Promise<void>} */
const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

/**
 * A field's text, or its base64 if the bytes are not UTF-8.
 * @type {(text?: string, base64?: string) => string}
 */
const readable = (text, base64) => text ?? `base64:${base64}`;

/** @type {(seconds: number) => string} */
function span(seconds) {
  const units = /** @type {const} */ ([["d", 86400], ["h", 3600], ["m", 60]]);
  const [unit, size] = units.find(([, size]) => seconds >= 2 * size) ?? ["s", 1];
  return `${Math.round(seconds / size)}${unit}`;
}

async function refreshStatus() {
  if (!panel("login").hidden) return;
  try {
    [status, members] = [await get("v1/status"), await get("v1/members")];
  } catch (error) {
    status = null;
    if (error instanceof Unauthorized) panel("login").hidden = false;
  }
  const [state, colour] = !status ? ["no answer", "failed"] : status.joined ? ["joined", "alive"] : ["not joined", "suspect"];
  panel("state").textContent = panel("login").hidden ? state : "locked";
  panel("state").className = `status ${colour}`;
  panel("main").classList.toggle("stale", !status);
  panel("main").hidden = !panel("login").hidden;
  if (!status) return;

  document.title = `${status.name} · Rumorwire`;
  panel("name").textContent = status.name;
  panel("about").textContent =
    `${status.clients} clients · ${status.counters.gaps} gaps · up ${span(status.uptime_seconds)} · v${status.version}`;
  const waiting = status.waiting_for === null ? [] : [`Publishers are waiting for ${status.waiting_for}.`];
  panel("warnings").textContent = [...waiting, ...status.disagreements, ...status.warnings].join("\n");
  panel("warnings").hidden = !panel("warnings").textContent;
  showRates(status.counters);
  showMembers();
  showOverlay();
  if (!tail && !paused) void follow();
}

/** @param {Counters} counters */
function showRates(counters) {
  history = [...history.slice(-HISTORY_SAMPLES), { at: performance.now(), counters }];
  const tiles = RATES.map(([title, read]) => {
    const rates = history.slice(1).map(({ at, counters }, index) => {
      const before = history[index];
      return Math.max(0, (1000 * (read(counters) - read(before.counters))) / (at - before.at));
    });
    const peak = Math.max(1, ...rates);
    const points = rates.map((rate, index) => `${index / Math.max(1, rates.length - 1)},${1 - rate / peak}`);
    return html(
      "div",
      { class: "card" },
      html("span", { class: "quiet" }, title),
      html("strong", {}, rates.length ? compact.format(Math.round(rates[rates.length - 1])) : "–"),
      svg("svg", { viewBox: "0 0 1 1", preserveAspectRatio: "none" }, svg("polyline", { points: points.join(" ") })),
    );
  });
  show(panel("rates"), tiles);
}

function showMembers() {
  const groups = Map.groupBy(members, (member) => member.status);
  panel("census").textContent = [...groups].map(([status, all]) => `${all.length} ${status}`).sort().join(", ");
  const urgency = (/** @type {Member} */ member) => ["suspect", "failed", "alive", "left"].indexOf(member.status);
  const wanted = members
    .toSorted((a, b) => urgency(a) - urgency(b) || byName(a.name, b.name))
    .map(({ name, status, addr, zone, tags }) => {
      const pairs = [...(zone === null ? [] : [["zone", zone]]), ...Object.entries(tags)];
      return [name, status, addr, pairs.map((pair) => pair.join("=")).join("  ")];
    })
    .filter((cells) => cells.some((cell) => cell.includes(input("filter").value)));
  const rows = wanted
    .slice(0, MAX_MEMBER_ROWS)
    .map(([name, status, addr, tags]) => row(name, html("span", { class: `status ${status}` }, status), addr, tags));
  if (wanted.length > rows.length) rows.push(note("There are more. Narrow the filter."));
  show(panel("members"), rows);
}

async function refreshOverlay() {
  if (!status) return;
  nodes = await get("v1/overlay");
  nodes.sort((a, b) => byName(a.name, b.name));
  showOverlay();
}

function showOverlay() {
  const senders = [...new Set(nodes.flatMap((node) => Object.keys(node.parents)))].sort(byName);
  const options = senders.map((name) => html("option", { value: name }, name));
  show(sender, [...options, html("option", { value: "" }, "no sender")]);
  sender.value = [chosenSender, ...senders, ""].find((name) => name === "" || senders.includes(name ?? "")) ?? "";
  drawOverlay(find("overlay", SVGElement), nodes, members, sender.value);
}

async function refreshKeys() {
  if (!status) return;
  panel("stored").textContent = status.store.ready ? compact.format(status.store.keys) : "loading";
  if (!status.store.ready) return;
  /** @type {{entries: Entry[], next: string | null}} */
  const page = await get(`v1/kv?limit=${MAX_ROWS}&prefix=${encodeURIComponent(input("prefix").value)}`);
  const rows = page.entries.map((entry) =>
    row(
      readable(entry.key, entry.key_base64),
      entry.ttl_ms === undefined ? "never" : `in ${span(entry.ttl_ms / 1000)}`,
      readable(entry.value, entry.value_base64),
    ),
  );
  if (page.next) rows.push(note("There are more. Narrow the prefix."));
  show(panel("keys"), rows.length ? rows : [note("No keys. Try: rumorwire kv set flags/beta on")]);
}

/** Shows the newest messages first. The subscription is lossy, so it never slows a publisher. */
async function follow() {
  tail?.abort();
  const mine = (tail = new AbortController());
  const table = panel("tail");
  if (!table.children.length) table.append(note("Waiting for messages."));
  try {
    const pattern = encodeURIComponent(input("pattern").value || "*");
    const query = `lossy=true&routed=${input("routed").checked}`;
    for await (const batch of events(`v1/topics/${pattern}?${query}`, mine.signal)) {
      for (const [name, data] of batch.slice(-MAX_ROWS)) {
        /** @type {Message} */
        const message = JSON.parse(data);
        const payload = readable(message.payload, message.payload_base64);
        table.prepend(name === "gap" ? note("Some messages are not shown.") : row(message.topic, message.origin, payload));
      }
      while (table.children.length > MAX_ROWS) table.lastElementChild?.remove();
      if (batch.length >= MAX_ROWS) await sleep(TAIL_MS);
    }
  } catch {
    // The page's header already shows that the agent is gone, and the next refresh tries again.
  }
  if (tail === mine) tail = null;
}

/**
 * Runs `refresh` again and again while the page is in view. If it fails, its panel stays as it was.
 * @param {number} ms
 * @param {() => Promise<void>} refresh
 */
async function repeat(ms, refresh) {
  for (;;) {
    if (document.hidden) tail?.abort();
    else await refresh().catch(() => {});
    await sleep(ms);
  }
}

panel("login").addEventListener("submit", async (event) => {
  event.preventDefault();
  signIn(input("password").value.trim());
  panel("login").hidden = true;
  await refreshStatus();
  panel("refused").hidden = panel("login").hidden;
});
panel("pause").addEventListener("click", () => {
  paused = !paused;
  panel("pause").textContent = paused ? "Resume" : "Pause";
  tail?.abort();
});
for (const id of ["pattern", "routed"]) {
  input(id).addEventListener("change", () => {
    panel("tail").replaceChildren();
    if (!paused) void follow();
  });
}
input("filter").addEventListener("input", showMembers);
sender.addEventListener("change", () => {
  chosenSender = sender.value;
  showOverlay();
});

await refreshStatus();
void sleep(REFRESH_MS).then(() => repeat(REFRESH_MS, refreshStatus));
void repeat(REFRESH_MS, refreshKeys);
void repeat(OVERLAY_MS, refreshOverlay);
