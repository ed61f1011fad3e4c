// Charts whose x-axis is the step number. Each function maps data to nodes, and reads no page state. Requires dom.js.
const FOREGROUND_COLOR = "#1d2420";
const LINE_COLORS = ["#1f4e79", "#c55a11", "#2e7d5b", "#8e3b8e", "#8a7500", "#555555"];
const DASH_PATTERNS = ["none", "7 3", "2 3", "10 3 2 3", "4 4"];
// The Okabe–Ito palette, which is safe for color vision deficiency.
const CATEGORY_COLORS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#444444"];
const REFERENCE_STYLE = { stroke: FOREGROUND_COLOR, "stroke-dasharray": "1 3" };
const MAX_LINEAR_STEP_COUNT = 2000; // Longer runs get a logarithmic x-axis, since most learning is in the early steps.
const EVENT_ROW_HEIGHT = 10;

// Series differ in dash pattern as well as in color.
const getLineStyle = (index) => ({
  stroke: LINE_COLORS[index % LINE_COLORS.length],
  "stroke-dasharray": DASH_PATTERNS[index % DASH_PATTERNS.length],
  "stroke-width": 2,
  fill: "none",
});

// Past the end of the palette, successive hues differ by the golden angle.
const getCategoryColor = (index) =>
  CATEGORY_COLORS[index] ?? `hsl(${(137.5 * index) % 360} 55% ${[38, 55, 72][index % 3]}%)`;

const createColorKey = (color, ...label) => createHtml("span", { class: "color-key", style: `--color: ${color}` }, label);
const createLineSwatch = (style) =>
  createSvg("svg", { class: "swatch", viewBox: "0 0 30 10" }, createSvg("path", { d: "M0,5H30", ...style }));

// Returns multiples of 1, 2 or 5 × 10^k in [min, max], with at most `maxIntervalCount` intervals.
function computeTicks(min, max, maxIntervalCount) {
  const magnitude = 10 ** Math.floor(Math.log10((max - min) / maxIntervalCount));
  const spacing = magnitude * [1, 2, 5, 10].find((factor) => (max - min) / (magnitude * factor) <= maxIntervalCount);
  const firstIndex = Math.ceil(min / spacing - 1e-9);
  const lastIndex = Math.floor(max / spacing + 1e-9);
  return Array.from({ length: lastIndex - firstIndex + 1 }, (_, offset) => (firstIndex + offset) * spacing);
}

const computeIntegerTicks = (min, max, maxIntervalCount) =>
  computeTicks(min, max, maxIntervalCount)
    .filter((value) => Math.abs(value - Math.round(value)) < 1e-9)
    .map(Math.round);

// Returns a non-empty interval [min, max] that contains the values. A logarithmic one includes a whole decade.
function computeDomain(values, isLogarithmic) {
  const [min, max] = values.length ? [Math.min(...values), Math.max(...values)] : [0, 1];
  if (isLogarithmic) return [Math.floor(min), Math.max(max, Math.floor(min) + 1)];
  const magnitude = Math.max(1, Math.abs(max));
  return max - min < 1e-9 * magnitude ? [min - magnitude / 2, max + magnitude / 2] : [min, max];
}

// Scales, grid lines and a cursor. `eventRowCount` rows are reserved below the plot area for event markers.
class StepAxes {
  #top = 8;
  #left = 56;
  #right;
  #plotHeight = 186;
  #bottom;
  #domain;
  #lastStep;
  #cursor = createSvg("path", { stroke: FOREGROUND_COLOR, opacity: 0.45 });

  constructor({ width, title, stepCount, domain, ticks, formatTick, eventRowCount = 0 }) {
    const svgWidth = Math.max(width, 280);
    this.#right = svgWidth - 14;
    this.#bottom = this.#top + this.#plotHeight + EVENT_ROW_HEIGHT * eventRowCount;
    this.#domain = domain;
    this.#lastStep = Math.max(stepCount, 2);
    const stepTicks = this.#isLogarithmic
      ? computeIntegerTicks(0, Math.log10(this.#lastStep), 5).map((exponent) => 10 ** exponent)
      : computeIntegerTicks(1, this.#lastStep, 7);
    const createLabel = (x, y, anchor, text) => createSvg("text", { x, y, "text-anchor": anchor }, text);
    this.element = createSvg(
      "svg",
      { viewBox: `0 0 ${svgWidth} ${this.#bottom + 36}`, role: "img", "aria-label": title },
      ticks.map((value) => [
        this.createHorizontalLine(value, { stroke: "#e9e6dd" }),
        createLabel(this.#left - 6, this.scaleY(value) + 4, "end", formatTick(value)),
      ]),
      stepTicks.map((seq) => {
        const x = this.scaleX(seq);
        return createLabel(x, this.#bottom + 16, x > svgWidth - 30 ? "end" : "middle", formatCount(seq));
      }),
      createLabel((this.#left + svgWidth) / 2, this.#bottom + 33, "middle", "step"),
      this.#cursor,
    );
  }

  get #isLogarithmic() {
    return this.#lastStep > MAX_LINEAR_STEP_COUNT;
  }

  scaleX(seq) {
    const transform = this.#isLogarithmic ? Math.log10 : (step) => step - 1;
    return this.#left + ((this.#right - this.#left) * transform(Math.max(seq, 1))) / transform(this.#lastStep);
  }

  scaleY(value) {
    const [min, max] = this.#domain;
    const padding = 0.04 * (max - min);
    return this.#top + (this.#plotHeight * (max + padding - value)) / (max - min + 2 * padding);
  }

  getEventRowY(rowIndex) {
    return this.#top + this.#plotHeight + EVENT_ROW_HEIGHT * (rowIndex + 0.5);
  }

  // Converts [seq, value] pairs to the value of an SVG `points` attribute.
  formatPoints(points) {
    return points.map(([seq, value]) => `${this.scaleX(seq)},${this.scaleY(value)}`).join(" ");
  }

  createHorizontalLine(value, style) {
    return createSvg("path", { d: `M${this.#left},${this.scaleY(value)}H${this.#right}`, ...style });
  }

  createVerticalLine(seq, style) {
    return createSvg("path", { d: `M${this.scaleX(seq)},${this.#top}V${this.#bottom}`, ...style });
  }

  addShapes(...shapes) {
    this.#cursor.before(createSvg("g", {}, shapes));
  }

  moveCursor(seq) {
    this.#cursor.setAttribute("d", `M${this.scaleX(seq)},${this.#top}V${this.#bottom}`);
  }
}

const EVENT_TYPES = {
  mistake: { label: "○ mistake", createMarker: (cx, cy) => createSvg("circle", { cx, cy, r: 2.6 }) },
  contradiction: {
    label: "✕ contradiction",
    createMarker: (x, y) => createSvg("path", { d: `M${x - 3},${y - 3}l6,6m0,-6l-6,6` }),
  },
  missed: { label: "| missed step", createMarker: (x, y) => createSvg("path", { d: `M${x},${y - 4}v8` }) },
};

/**
 * Draws a line chart and its legend in `container`, and returns its StepAxes.
 *
 * A series is {label, style, points, events}: `points` has [seq, value] pairs, and the optional `events` maps a key
 * of EVENT_TYPES to step numbers. A fork's series also has `forkStep`, its last step in common with its parent, which
 * is drawn as a vertical line. `reference` is {label, values}, drawn as dotted horizontal lines.
 */
function drawLineChart(container, series, options) {
  const { title, stepCount, reference = { values: [] }, formatValue = formatNumber } = options;
  const { isLogarithmic = false, includesZero = false } = options;
  const transform = isLogarithmic ? (value) => Math.log10(Math.max(value, 1e-6)) : (value) => value;
  const lines = series.map(({ points }) => points.map(([seq, value]) => [seq, transform(value)]));
  const values = [...lines.flat().map(([, value]) => value), ...reference.values, ...(includesZero ? [0] : [])];
  const domain = computeDomain(values, isLogarithmic);
  const eventRows = series.flatMap(({ style, events = {} }) =>
    Object.entries(events)
      .filter(([, seqs]) => seqs.length)
      .map(([type, seqs]) => ({ ...EVENT_TYPES[type], seqs, color: style.stroke })),
  );
  const axes = new StepAxes({
    width: container.clientWidth,
    title,
    stepCount,
    domain,
    ticks: isLogarithmic ? computeIntegerTicks(...domain, 5) : computeTicks(...domain, 6),
    formatTick: isLogarithmic ? (exponent) => formatValue(10 ** exponent) : formatValue,
    eventRowCount: eventRows.length,
  });
  const forks = series.filter(({ forkStep }) => forkStep !== undefined);
  axes.addShapes(
    forks.map(({ forkStep, style: { stroke } }) => axes.createVerticalLine(forkStep, { class: "fork", stroke })),
    reference.values.map((value) => axes.createHorizontalLine(value, REFERENCE_STYLE)),
    lines.map((line, index) =>
      createSvg("polyline", { points: axes.formatPoints(line), "stroke-linejoin": "round", ...series[index].style }),
    ),
    eventRows.map(({ seqs, color, createMarker }, rowIndex) => {
      const markers = seqs.map((seq) => createMarker(axes.scaleX(seq), axes.getEventRowY(rowIndex)));
      return createSvg("g", { class: "events", fill: "none", stroke: color, "stroke-width": 1.2 }, markers);
    }),
  );
  const legendEntries = [
    ...series.map(({ label, style }) => [createLineSwatch(style), isolateText(label)]),
    ...(reference.values.length ? [[createLineSwatch(REFERENCE_STYLE), reference.label]] : []),
    ...forks.map(({ forkStep, style: { stroke } }) =>
      createHtml("span", { style: `color: ${stroke}` }, `│ fork after step ${formatCount(forkStep)}`),
    ),
    ...new Set(eventRows.map(({ label }) => label)),
  ].map((entry) => createHtml("span", {}, entry));
  setChildren(container, axes.element, createHtml("div", { class: "chart-legend muted" }, legendEntries));
  return axes;
}

/**
 * Draws probabilities as stacked areas in `container`, and returns the StepAxes.
 *
 * `points` has [seq, probabilities] pairs, in which `probabilities` maps a category to a number from 0 to 1.
 */
function drawStackedAreaChart(container, categories, points, { title, stepCount }) {
  const scale = { domain: [0, 1], ticks: [0, 0.5, 1], formatTick: formatPercent };
  const axes = new StepAxes({ width: container.clientWidth, title, stepCount, ...scale });
  const computeBoundary = (categoryCount) =>
    points.map(([seq, probabilities]) => [
      seq,
      categories.slice(0, categoryCount).reduce((sum, category) => sum + (probabilities[category] ?? 0), 0),
    ]);
  axes.addShapes(
    categories.map((category, index) => {
      const outline = axes.formatPoints([...computeBoundary(index), ...computeBoundary(index + 1).toReversed()]);
      const style = { fill: getCategoryColor(index), stroke: "#fff", "stroke-width": 0.5 };
      return createSvg("polygon", { points: outline, ...style }, createSvg("title", {}, category));
    }),
  );
  setChildren(container, axes.element);
  return axes;
}
