// Elements are only ever given text, never markup, so names stay what they are.

function filled(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children);
  return element;
}

export const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
export const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
export const byId = (id) => document.getElementById(id);

export const percent = (share) => `${Math.round(100 * share)}%`;
export const clock = (seconds) => new Date(1000 * seconds).toLocaleTimeString([], { hourCycle: "h23" });

export function rate(bits) {
  const [prefix, scale] = [["T", 1e12], ["G", 1e9], ["M", 1e6], ["k", 1e3]].find(([, least]) => bits >= least) ?? ["", 1];
  return `${Number((bits / scale).toPrecision(3))} ${prefix}bit/s`;
}

// Elements that would come out the same are left alone, so that they keep their focus, tooltip and selection.
export function show(parent, children) {
  children.forEach((child, index) => {
    const old = parent.children[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

export const CAPACITY_SOURCES = {
  configured: "configured", shaping: "shaped", port: "port-speed", nominal: "guessed (virtual port)", assumed: "guessed (speed 0)",
};
