// DOM construction and number formatting. Strings become text nodes, so user input is never parsed as markup.
const getElement = (id) => document.getElementById(id);

// Nested arrays are flattened. A child that is null, undefined or false is skipped.
function setChildren(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => (child ?? false) !== false));
  return element;
}

function populateElement(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  return setChildren(element, children);
}

const createHtml = (tag, attributes, ...children) => populateElement(document.createElement(tag), attributes, children);
const createSvg = (tag, attributes, ...children) =>
  populateElement(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

// Isolates bidirectional text, so that a right-to-left name does not reorder its surroundings.
const isolateText = (text) => createHtml("bdi", {}, text);
const joinWithCommas = (items) => items.map((item, index) => [index > 0 && ", ", item]);

// A column is {title, renderCell(item, index), className}. Narrow layouts display `data-title` above each cell.
function createTableRows(items, columns) {
  const headerCells = columns.map(({ title, className = "" }) => createHtml("th", { class: className }, title));
  const createRow = (item, index) => {
    const cells = columns.map(({ title, renderCell, className = "" }) =>
      createHtml("td", { "data-title": title, class: className }, renderCell(item, index)),
    );
    return createHtml("tr", {}, cells);
  };
  return [createHtml("tr", {}, headerCells), items.map(createRow)];
}

function formatNumber(value, significantDigits = 3) {
  const denoised = Math.abs(value) < 1e-12 ? 0 : value;
  return denoised.toLocaleString("en", { maximumSignificantDigits: significantDigits }).replace("-", "−");
}

const formatCount = (value) => formatNumber(value, 12);
const formatPercent = (fraction) => `${Number((100 * fraction).toFixed(1))}%`;

function formatDuration(seconds) {
  if (seconds >= 1) return `${formatNumber(seconds)} s`;
  return seconds >= 1e-3 ? `${formatNumber(1e3 * seconds)} ms` : `${formatNumber(1e6 * seconds)} µs`;
}
