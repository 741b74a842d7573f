// Building the page. Strings only ever become text nodes.

const SVG = "http://www.w3.org/2000/svg";

export const find = (selector) => document.querySelector(selector);

export function make(tag, className, ...children) {
  const node = document.createElement(tag);
  if (className) node.className = className;
  node.append(...children);
  return node;
}

/** Builds the [tag, attributes, children] tree of rxd/diagnose/report/markup.py. */
export function build(tree, inSvg = false) {
  if (typeof tree === "string") return tree;
  const [tag, attributes, children] = tree;
  inSvg ||= tag === "svg";
  const node = inSvg ? document.createElementNS(SVG, tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children.map((child) => build(child, inSvg)));
  return node;
}

/** Makes `nodes` the children of `parent`. Those in place stay, and keep their focus and selected text. */
export function arrange(parent, nodes) {
  const wanted = new Set(nodes);
  for (const child of [...parent.children]) if (!wanted.has(child)) child.remove();
  let next = parent.firstElementChild;
  for (const node of nodes) {
    if (node === next) next = next.nextElementSibling;
    else parent.insertBefore(node, next);
  }
}

/** Like `replaceChildren`, but leaves alone the children that have not changed. */
export function refresh(parent, nodes) {
  const old = parent.children;
  arrange(parent, nodes.map((node, index) => (node.isEqualNode(old[index] ?? null) ? old[index] : node)));
}

export const tableRow = (...cells) => make("tr", "", ...cells.map((cell) => make("td", "", cell)));
