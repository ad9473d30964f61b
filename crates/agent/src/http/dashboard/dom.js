// Builds the page's elements. Data from the cluster is always inserted as text, never as markup.

const MAX_CELL_CHARACTERS = 300;

/**
 * @template {Element} T
 * @param {string} id
 * @param {new () => T} type
 * @returns {T}
 */
export function find(id, type) {
  const element = document.getElementById(id);
  if (element instanceof type) return element;
  throw new Error(`the page has no #${id}`);
}

/**
 * @param {Element} element
 * @param {Record<string, string | number>} attributes
 * @param {(Node | string)[]} children
 * @returns {Element}
 */
function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  element.append(...children);
  return element;
}

/** @typedef {(tag: string, attributes?: Record<string, string | number>, ...children: (Node | string)[]) => Element} Make */

/** @type {Make} */
export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

/** @type {Make} */
export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

/**
 * @param {(string | Element)[]} cells
 * @returns {Element}
 */
export function row(...cells) {
  const made = cells.map((cell) => {
    if (typeof cell !== "string") return html("td", {}, cell);
    const text = cell.slice(0, MAX_CELL_CHARACTERS);
    return html("td", { title: text }, text);
  });
  return html("tr", {}, ...made);
}

/**
 * A row that is not data, but says something about the table.
 * @param {string} text
 * @returns {Element}
 */
export function note(text) {
  return html("tr", { class: "note" }, html("td", { colspan: 4 }, text));
}

/**
 * Replaces an element's children, unless they are unchanged, so that a selection or a tooltip survives.
 * @param {Element} element
 * @param {Element[]} children
 */
export function show(element, children) {
  const same = (/** @type {Element} */ child, /** @type {number} */ index) =>
    child.isEqualNode(element.children[index]);
  if (children.length !== element.children.length || !children.every(same)) {
    element.replaceChildren(...children);
  }
}
