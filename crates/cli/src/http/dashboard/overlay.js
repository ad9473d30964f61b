// Draws the overlay around one sender, whose tree grows outwards from the middle.

/** @import {Member, OverlayNode} from "./api.js" */
import { show, svg } from "./dom.js";

const RADIUS_X = 270;
const RADIUS_Y = 195;
/** With more nodes than this, only the remarkable ones are labelled. */
const ROOMY_NODES = 20;
const MAX_LABEL_CHARACTERS = 16;

/** @typedef {{x: number, y: number}} Point */

/**
 * @param {Element} picture
 * @param {OverlayNode[]} nodes Those that answered.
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
  const crowded = names.length > ROOMY_NODES;

  /** @type {(from: string, to: string, kind: string) => Element[]} */
  const line = (from, to, kind) => {
    const [a, b] = [places.get(from), places.get(to)];
    return a && b ? [svg("line", { class: kind, x1: a.x, y1: a.y, x2: b.x, y2: b.y })] : [];
  };
  const links = nodes.flatMap(({ name, neighbors }) =>
    neighbors.filter((other) => name < other).flatMap((other) => line(name, other, "link")),
  );
  const branches = [...parents].flatMap(([child, parent]) => line(parent, child, "tree"));
  const dots = [...places].map(([name, { x, y }]) => {
    const status = statuses.get(name);
    const radius = (crowded ? 6 : 11) + (name === sender ? 3 : 0);
    const labelled = !crowded || name === sender;
    const label = name.length > MAX_LABEL_CHARACTERS ? `${name.slice(0, MAX_LABEL_CHARACTERS - 1)}…` : name;
    return svg(
      "g",
      { class: name === sender ? `${status} sender` : `${status}`, transform: `translate(${x} ${y})` },
      svg("title", {}, `${name}: ${status}`),
      svg("circle", { r: radius }),
      labelled ? svg("text", { y: radius + 19 }, label) : "",
    );
  });
  picture.classList.toggle("crowded", crowded);
  show(picture, [...links, ...branches, ...dots]);
}

/**
 * Each leaf, and each node outside the tree, gets an equal slice of the circle. A parent sits in
 * the middle of its children's slices, one ring further in.
 * @param {string[]} names
 * @param {Map<string, string>} parents
 * @param {string} root
 * @returns {Map<string, Point>}
 */
function layOut(names, parents, root) {
  const children = Map.groupBy(names, (name) => parents.get(name));
  /** @type {Map<string, {slice: number, depth: number}>} */
  const spots = new Map();
  let slices = 0;
  /** @type {(name: string, depth: number) => void} */
  const visit = (name, depth) => {
    const first = slices;
    for (const child of children.get(name) ?? []) visit(child, depth + 1);
    if (slices === first && depth > 0) slices += 1;
    spots.set(name, { slice: (first + slices - 1) / 2, depth });
  };
  if (names.includes(root)) visit(root, 0);
  const rings = Math.max(1, ...[...spots.values()].map(({ depth }) => depth));
  for (const name of names) if (!spots.has(name)) spots.set(name, { slice: slices++, depth: rings });

  return new Map(
    [...spots].map(([name, { slice, depth }]) => {
      // The offset keeps a few nodes from lining up with each other's links.
      const angle = (2 * Math.PI * slice) / Math.max(slices, 3) - 0.75 * Math.PI;
      const reach = (depth / rings) ** 0.8;
      const [x, y] = [RADIUS_X * reach * Math.cos(angle), RADIUS_Y * reach * Math.sin(angle) - 8];
      return [name, { x: Math.round(x), y: Math.round(y) }];
    }),
  );
}

/** Puts node-2 before node-10. */
export const byName = new Intl.Collator(undefined, { numeric: true }).compare;
