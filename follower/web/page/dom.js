// DOM construction. User-supplied strings are only inserted as text nodes.
export const getElement = (id) => document.getElementById(id);

// Null children are skipped.
export function createElement(tag, className, ...children) {
  const element = document.createElement(tag);
  element.className = className;
  element.append(...children.filter((child) => child !== null));
  return element;
}

// <bdi> isolates right-to-left text from its surroundings.
export const createName = (text) => createElement("bdi", "", text);

export const createLabeledValue = (label, value, className = "") =>
  createElement("span", `line ${className}`, label, createElement("span", "value", value));

// `fraction` is in [0, 1], or in [−1, 1] if `variant` is "signed".
export function createBar(fraction, variant = "") {
  const fill = createElement("span", "fill");
  const isSigned = variant === "signed";
  fill.style.left = `${isSigned ? 50 + 50 * Math.min(fraction, 0) : 0}%`;
  fill.style.width = `${isSigned ? 50 * Math.abs(fraction) : 100 * fraction}%`;
  return createElement("span", `bar ${variant}`, fill);
}

// Each row is [label, bar element, formatted value].
export function createBarChart(rows) {
  const cells = rows.flatMap(([label, bar, text]) => [createName(label), bar, createElement("span", "value", text)]);
  return createElement("span", "bar-chart", ...cells);
}

// Replaces the children of `parent`, and restores keyboard focus to the button at the same index.
export function replaceKeepingFocus(parent, children) {
  const focusedIndex = [...parent.querySelectorAll("button")].indexOf(document.activeElement);
  parent.replaceChildren(...children);
  parent.querySelectorAll("button")[focusedIndex]?.focus({ preventScroll: true });
}

export function showScreen(id) {
  for (const screen of document.querySelectorAll(".screen")) screen.hidden = screen.id !== id;
  scrollTo(0, 0);
}

export const waitForClick = (id) => new Promise((resolve) => (getElement(id).onclick = resolve));
