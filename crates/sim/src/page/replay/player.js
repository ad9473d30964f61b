// Plays a recorded run. `#t=1500` in the address opens it paused at 1,500 ms.

/**
 * @typedef {object} Machine
 * @property {number | null} zone
 * @property {number} started
 * @property {number | null} stopped
 * @property {[number, boolean][]} changes
 * @property {[number, boolean][]} subscriptions
 */

/**
 * @typedef {object} Recording The fields are explained where `Replay` is defined.
 * @property {Machine[]} nodes
 * @property {[number, number, number, number | null][]} links
 * @property {[number, number][]} messages
 * @property {[number, number, number, number, number, boolean][]} payloads
 * @property {[number, number, number][]} deliveries
 * @property {[number, number, number][]} traffic
 * @property {boolean} is_routed
 * @property {boolean} is_cut_short
 */

/** @typedef {{x: number, y: number}} Place */
/** @typedef {{x: number, y: number, width: number, height: number}} Box */

const WIDTH = 1000;
const HEIGHT = 620;
const MARGIN = 14;
/** More links than this would be one grey patch. */
const MOST_LINKS = 4000;

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
function element(id, type) {
  const found = document.getElementById(id);
  if (!(found instanceof type)) throw new Error(`the page has no ${id}`);
  return found;
}

/** @type {Recording} */
const run = JSON.parse(element("data", HTMLScriptElement).text);
const play = element("play", HTMLButtonElement);
const time = element("time", HTMLInputElement);
const speed = element("speed", HTMLSelectElement);
const sender = element("sender", HTMLSelectElement);
const radius = Math.min(9, 70 / Math.sqrt(run.nodes.length));
const zones = Map.groupBy(run.nodes.keys(), (node) => run.nodes[node].zone ?? 0);
const hasZones = zones.size > 1;
const regions = hasZones ? Array.from(zones.keys(), boxOf) : [];
const senders = new Set(run.messages.map(([origin]) => origin));
/** @type {Place[]} */
const places = [];
for (const [zone, nodes] of zones) {
  layOut(nodes, boxOf(zone)).forEach((place, index) => (places[nodes[index]] = place));
}

/**
 * A zone's part of the picture. The zones form a grid, whose last row is centred.
 * @param {number} zone
 * @returns {Box}
 */
function boxOf(zone) {
  const columns = Math.ceil(Math.sqrt(zones.size));
  const [width, height] = [WIDTH / columns, HEIGHT / Math.ceil(zones.size / columns)];
  const row = Math.floor(zone / columns);
  const column = (zone % columns) + Math.max(0, (row + 1) * columns - zones.size) / 2;
  const gap = hasZones ? height / 10 : 0;
  return { x: column * width + gap / 2, y: row * height + gap, width: width - gap, height: height - gap };
}

/**
 * Fruchterman and Reingold's layout: links pull, and all nodes push each other away.
 * @param {number[]} nodes
 * @param {Box} box
 * @returns {Place[]}
 */
function layOut(nodes, box) {
  const all = nodes.map((_, index) => ({
    x: Math.sqrt(index + 1) * Math.cos(index * 2.4),
    y: Math.sqrt(index + 1) * Math.sin(index * 2.4),
    dx: 0,
    dy: 0,
  }));
  const pairs = run.links
    .slice(0, MOST_LINKS)
    .map(([a, b]) => [all[nodes.indexOf(a)], all[nodes.indexOf(b)]])
    .filter(([a, b]) => a && b);
  for (let heat = 2; heat > 0.01; heat *= 0.97) {
    for (const a of all) {
      [a.dx, a.dy] = [-a.x, -a.y];
      for (const b of all) {
        const square = (a.x - b.x) ** 2 + (a.y - b.y) ** 2 + 0.01;
        const push = (4 + 8 / square) / square;
        a.dx += (a.x - b.x) * push;
        a.dy += (a.y - b.y) * push;
      }
    }
    for (const [a, b] of pairs) {
      const pull = (Math.hypot(a.x - b.x, a.y - b.y) * all.length) / pairs.length;
      const [dx, dy] = [(b.x - a.x) * pull, (b.y - a.y) * pull];
      [a.dx, a.dy, b.dx, b.dy] = [a.dx + dx, a.dy + dy, b.dx - dx, b.dy - dy];
    }
    for (const a of all) {
      const step = Math.min(1, heat / (Math.hypot(a.dx, a.dy) + 1e-9));
      [a.x, a.y] = [a.x + a.dx * step, a.y + a.dy * step];
    }
  }
  const xs = stretch(all.map((place) => place.x), box.x, box.width);
  const ys = stretch(all.map((place) => place.y), box.y, box.height);
  return xs.map((x, index) => ({ x, y: ys[index] }));
}

/**
 * @param {number[]} values
 * @param {number} start
 * @param {number} length
 */
function stretch(values, start, length) {
  const least = Math.min(...values);
  const span = Math.max(...values) - least;
  const parts = values.map((value) => (span > 0 ? (value - least) / span : 0.5));
  return parts.map((part) => Math.round(start + MARGIN + part * (length - 2 * MARGIN)));
}

/**
 * @param {"path" | "circle" | "rect" | "text" | "title"} tag
 * @param {Record<string, string | number>} attributes
 * @param {(Element | string)[]} content
 */
function shape(tag, attributes, ...content) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...content);
  return made;
}

/**
 * @param {string} style
 * @param {[number, number][]} pairs
 */
function lines(style, pairs) {
  const steps = pairs.map(([a, b]) => `M${places[a].x} ${places[a].y}L${places[b].x} ${places[b].y}`);
  return shape("path", { class: style, d: steps.join("") });
}

/** @param {[number, number]} pair */
function crosses([a, b]) {
  return run.nodes[a].zone !== run.nodes[b].zone;
}

/**
 * The state that a list of changes gives at this time.
 * @param {[number, boolean][]} changes
 * @param {number} now
 */
function isOn(changes, now) {
  return changes.findLast(([at]) => at <= now)?.[1] ?? false;
}

/** @param {number} now */
function crossedSoFar(now) {
  const [, all, crossed] = run.traffic.findLast(([at]) => at <= now) ?? [0, 1, 0];
  return ` Bytes that crossed zones so far: ${((100 * crossed) / all).toFixed(1)}%.`;
}

/** @param {number} now */
function draw(now) {
  const origin = Number(sender.value);
  const isOurs = (/** @type {number} */ message) => run.messages[message][0] === origin;
  const isAlive = run.nodes.map(({ started, stopped }) => started <= now && (stopped ?? Infinity) > now);
  const isOwed = run.nodes.map((it, node) => isAlive[node] && (!run.is_routed || isOn(it.subscriptions, now)));
  const isBystander = isOwed.map((owed, node) => !owed && !senders.has(node));
  const sent = [...run.messages.keys()].filter((it) => isOurs(it) && run.messages[it][1] <= now);
  const latest = run.deliveries.filter(([message, , at]) => message === sent.at(-1) && at <= now);
  const holders = new Set(latest.map(([, node]) => node));

  /** @type {Map<number, number>} */
  const givers = new Map();
  const dots = [];
  let copies = 0;
  for (const [message, from, to, left, arrived, isNews] of run.payloads) {
    if (!isOurs(message) || left > now) continue;
    if (arrived > now) {
      const [a, b, part] = [places[from], places[to], (now - left) / (arrived - left)];
      const [x, y] = [a.x + (b.x - a.x) * part, a.y + (b.y - a.y) * part];
      const style = `dot ${isNews ? "c2" : "c1"} ${crosses([from, to]) ? "crossing" : ""}`;
      dots.push(shape("circle", { class: style, cx: x, cy: y, r: radius / 2 + 1 }));
    } else if (isNews) {
      givers.set(to, from);
    } else {
      copies += 1;
    }
  }

  const nodes = run.nodes.map(({ started, changes }, node) => {
    const { x, y } = places[node];
    if (!isAlive[node]) {
      return started > now ? "" : shape("path", { class: "cross", d: `M${x - 5} ${y - 5}l10 10m0-10l-10 10` });
    }
    const fill = node === origin ? "has c4" : isBystander[node] ? "bystander" : holders.has(node) ? "has c0" : "";
    const impaired = isOn(changes, now) ? "impaired" : "";
    const size = radius * (node === origin ? 1.5 : isBystander[node] ? 0.7 : 1);
    const name = shape("title", {}, `n${node}`);
    return shape("circle", { class: `node ${fill} ${impaired}`, cx: x, cy: y, r: size }, name);
  });
  const open = run.links.filter(([, , from, until]) => from <= now && (until ?? Infinity) > now);
  const living = (/** @type {[number, number][]} */ pairs) => pairs.filter(([a, b]) => isAlive[a] && isAlive[b]);
  const branches = living([...givers]).filter(([to]) => !isBystander[to]);
  element("stage", SVGSVGElement).replaceChildren(
    ...regions.map((box) => shape("rect", { class: "zone", rx: 10, ...box })),
    lines("link", open.length > MOST_LINKS ? [] : living(open.map(([a, b]) => [a, b]))),
    lines("branch c0", branches.filter((pair) => !crosses(pair))),
    lines("branch crossing c3", branches.filter(crosses)),
    ...regions.map(({ x, y }, zone) => shape("text", { x: x + 8, y: y - 4 }, `zone ${zone}`)),
    ...nodes,
    ...dots,
  );
  const owed = [...run.nodes.keys()].filter((node) => isOwed[node]);
  element("status", HTMLOutputElement).value =
    `${(now / 1000).toFixed(3)} s. Messages sent: ${sent.length}. ` +
    `The latest is on ${owed.filter((node) => holders.has(node)).length} of ${owed.length} ` +
    (run.is_routed ? "subscribers. " : "live nodes. ") +
    `Needless copies so far: ${copies}.` +
    (hasZones ? crossedSoFar(now) : "") +
    (run.is_cut_short ? " The recording ends early, to keep this page small." : "");
}

/** @param {boolean} isPlaying */
function setPlaying(isPlaying) {
  play.textContent = isPlaying ? "Pause" : "Play";
  if (isPlaying && time.valueAsNumber >= Number(time.max)) time.value = "0";
  let last = performance.now();
  const tick = () => {
    if (play.textContent !== "Pause") return;
    const now = performance.now();
    time.valueAsNumber += Math.min(now - last, 100) * Number(speed.value);
    last = now;
    draw(time.valueAsNumber);
    if (time.valueAsNumber < Number(time.max)) requestAnimationFrame(tick);
    else setPlaying(false);
  };
  requestAnimationFrame(tick);
}

for (const origin of senders) {
  sender.add(new Option(`n${origin}`, String(origin)));
}
element("crossing", HTMLLIElement).hidden = !hasZones;
element("bystander", HTMLLIElement).hidden = !run.is_routed;
time.max = String(Math.ceil(Math.max(run.payloads.at(-1)?.[4] ?? 0, run.deliveries.at(-1)?.[2] ?? 0)) + 1);
const opening = new URLSearchParams(location.hash.slice(1)).get("t");
time.value = opening ?? "0";
play.addEventListener("click", () => setPlaying(play.textContent === "Play"));
time.addEventListener("input", () => draw(time.valueAsNumber));
sender.addEventListener("change", () => draw(time.valueAsNumber));
draw(time.valueAsNumber);
setPlaying(opening === null && !matchMedia("(prefers-reduced-motion: reduce)").matches);
