// Draws the nodes and their links, with one sender's tree growing from left to right.

/** @import {Member, OverlayNode} from "./api.js" */
import { show, svg } from "./dom.js";

const HALF_WIDTH = 305;
const HALF_HEIGHT = 215;
/** With more nodes than this, only the sender and a few nodes that are not alive get labels. */
const ROOMY_NODES = 20;
const LABELLED_UNWELL = 5;
const MAX_LABEL_CHARACTERS = 16;

/** @typedef {{x: number, y: number, labelAbove: boolean}} Point */

/**
 * @param {Element} picture
 * @param {OverlayNode[]} nodes The nodes that reported their links.
 * @param {Member[]} members
 * @param {string} sender Empty for no tree.
 */
export function drawOverlay(picture, nodes, members, sender) {
  const statuses = new Map(nodes.map(({ name }) => [name, "alive"]));
  for (const { name, status } of members) if (status !== "left") statuses.set(name, status);
  const names = [...statuses.keys()].sort(byName);
  const parents = new Map(
    nodes
      .filter(({ name, parents }) => name !== sender && Object.hasOwn(parents, sender))
      .map(({ name, parents }) => [name, parents[sender]]),
  );
  const places = layOut(names, parents, sender);
  const unwell = [...statuses.values()].filter((status) => status !== "alive").length;
  const crowded = names.length > ROOMY_NODES;

  /** @type {(from: string, to: string, kind: string) => Element[]} */
  const line = (from, to, kind) => {
    const [a, b] = [places.get(from), places.get(to)];
    if (!a || !b) return [];
    // Links outside the tree are curved, or those within a row or a column would hide each other.
    const bend = kind === "tree" ? 0 : 0.15;
    const [x, y] = [(a.x + b.x) / 2 + bend * (b.y - a.y), (a.y + b.y) / 2 - bend * (b.x - a.x)];
    return [svg("path", { class: kind, d: `M ${a.x} ${a.y} Q ${x} ${y} ${b.x} ${b.y}` })];
  };
  const links = nodes.flatMap(({ name, neighbors }) =>
    neighbors
      .filter((other) => name < other && parents.get(name) !== other && parents.get(other) !== name)
      .flatMap((other) => line(name, other, "link")),
  );
  const branches = [...parents].flatMap(([child, parent]) => line(parent, child, "tree"));
  const dots = [...places].map(([name, { x, y, labelAbove }]) => {
    const status = statuses.get(name);
    const radius = (crowded ? 6 : 11) + (name === sender ? 3 : 0);
    const labelled = !crowded || name === sender || (status !== "alive" && unwell <= LABELLED_UNWELL);
    const label = name.length > MAX_LABEL_CHARACTERS ? `${name.slice(0, MAX_LABEL_CHARACTERS - 1)}…` : name;
    return svg(
      "g",
      { class: name === sender ? `${status} sender` : `${status}`, transform: `translate(${x} ${y})` },
      svg("title", {}, `${name}: ${status}`),
      svg("circle", { r: radius }),
      labelled ? svg("text", { y: labelAbove ? -radius - 7 : radius + 18 }, label) : "",
    );
  });
  picture.classList.toggle("crowded", crowded);
  show(picture, [...links, ...branches, ...dots]);
}

/**
 * Places the nodes: in a column for each number of hops from the root, and those outside the tree
 * in a row at the bottom. Without a tree, places them in a ring.
 * @param {string[]} names
 * @param {Map<string, string>} parents
 * @param {string} root
 * @returns {Map<string, Point>}
 */
function layOut(names, parents, root) {
  /** @type {Map<string, Point>} */
  const places = new Map();
  /** @type {(name: string, x: number, y: number, labelAbove?: boolean) => void} */
  const put = (name, x, y, labelAbove = false) =>
    void places.set(name, { x: Math.round(x * HALF_WIDTH), y: Math.round(y * HALF_HEIGHT), labelAbove });
  /** The middle of one of `count` equal parts of the range from -1 to 1. */
  const spread = (/** @type {number} */ index, /** @type {number} */ count) => (2 * index + 1) / count - 1;

  if (!names.includes(root)) {
    for (const [index, name] of names.entries()) {
      const angle = (2 * Math.PI * index) / names.length;
      put(name, 0.85 * Math.sin(angle), -0.88 * Math.cos(angle), Math.cos(angle) > 0);
    }
    return places;
  }
  // Children keep their parents' order, so no two branches cross.
  const children = Map.groupBy(names, (name) => parents.get(name));
  const columns = [];
  for (let column = [root]; column.length; column = column.flatMap((name) => children.get(name) ?? [])) {
    columns.push(column);
  }
  for (const [hops, column] of columns.entries()) {
    const x = spread(hops, columns.length);
    column.forEach((name, index) => put(name, x, 0.9 * spread(index, column.length) - 0.12, hops % 2 === 1));
  }
  const outside = names.filter((name) => !places.has(name));
  outside.forEach((name, index) => put(name, spread(index, outside.length), 0.9));
  return places;
}

/** Puts node-2 before node-10. */
export const byName = new Intl.Collator(undefined, { numeric: true }).compare;
