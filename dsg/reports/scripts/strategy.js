// Plots of mixed strategies and coverages. Each function maps data to nodes, and reads no page state.
// Requires dom.js, charts.js.
const COVERAGE_COLOR = "#1f4e79";
const ATTACK_COLOR = "#c55a11";
const REMAINDER_COLOR = "#d5d2c7";
const MAX_PROFILE_BIN_COUNT = 250;
const CANVAS_SIZE = 800; // in pixels; the canvas is displayed at about half this size
const CANVAS_MARGIN = 24;

// Adds the strategies' new actions to a Map from action name to color, so that an action keeps its color.
function assignActionColors(actionColors, strategies) {
  for (const [action] of strategies.flatMap(({ top_actions }) => top_actions)) {
    if (!actionColors.has(action)) actionColors.set(action, getCategoryColor(actionColors.size));
  }
}

// One segment for each of the most probable actions, and one for all the others, whose `action` is null.
function getStrategySegments({ top_actions, remainder_count, remainder_probability }) {
  const segments = top_actions.map(([action, probability]) => {
    return { action, probability, label: [isolateText(action), `\u00a0${formatPercent(probability)}`] };
  });
  const remainder = { action: null, probability: remainder_probability, label: `${formatCount(remainder_count)} more` };
  return remainder_count ? [...segments, remainder] : segments;
}

function createStrategyBar(strategy, actionColors) {
  const segments = getStrategySegments(strategy);
  const getColor = (action) => actionColors.get(action) ?? REMAINDER_COLOR;
  const bars = segments.map(({ action, probability }) => {
    const style = `flex: ${1000 * probability} 1 0; background: ${getColor(action)}`;
    return createHtml("span", { title: action ?? "others", style });
  });
  const legend = segments.map(({ action, label }) => createColorKey(getColor(action), label));
  return [
    createHtml("div", { class: "stacked-bar" }, bars),
    createHtml("div", { class: "muted" }, segments.length ? legend : "next to no patrols"),
  ];
}

// `levels` is base64 with one byte for each site, in which 255 stands for `max`.
const decodeCoverage = ({ max, levels }) => Float32Array.from(atob(levels), (byte) => (max * byte.charCodeAt(0)) / 255);

// A choropleth on which `maxCoverage` is opaque. `attackedSite` is a site index, or null.
function createCoverageMap(layout, coverage, maxCoverage, attackedSite) {
  const scale = CANVAS_SIZE / Math.max(layout.width, layout.height);
  const canvas = createHtml("canvas", {
    width: Math.ceil(scale * layout.width) + 2 * CANVAS_MARGIN,
    height: Math.ceil(scale * layout.height) + 2 * CANVAS_MARGIN,
  });
  const context = canvas.getContext("2d");
  context.setTransform(scale, 0, 0, scale, CANVAS_MARGIN, CANVAS_MARGIN);
  const fillPath = (path, fillStyle, globalAlpha) => Object.assign(context, { fillStyle, globalAlpha }).fill(path);
  const strokePath = (path, strokeStyle, pixelWidth) =>
    Object.assign(context, { strokeStyle, globalAlpha: 1, lineWidth: pixelWidth / scale }).stroke(path);
  layout.cachedPaths ??= layout.shapes.map((shape) => new Path2D(shape));
  layout.cachedPaths.forEach((path, site) => {
    fillPath(path, "#ebe8de", 1);
    fillPath(path, COVERAGE_COLOR, Math.min(coverage[site] / maxCoverage, 1));
    if (scale > 12) strokePath(path, "#fff", 2);
  });
  if (attackedSite === null) return canvas;
  const circle = new Path2D();
  circle.arc(layout.x[attackedSite], layout.y[attackedSite], Math.max(0.3, 12 / scale), 0, 2 * Math.PI);
  strokePath(circle, "#fff", 12);
  strokePath(circle, ATTACK_COLOR, 7);
  return canvas;
}

// A step plot of the sites, sorted by `optimalCoverage` (which may be null) and averaged within bins.
function createCoverageProfile(coverage, optimalCoverage, maxCoverage) {
  const primaryKey = optimalCoverage ?? coverage;
  const sites = [...coverage.keys()].sort((a, b) => primaryKey[b] - primaryKey[a] || coverage[b] - coverage[a]);
  const binCount = Math.min(sites.length, MAX_PROFILE_BIN_COUNT);
  const getBinStart = (binIndex) => Math.floor((binIndex * sites.length) / binCount);
  const formatOutline = (values) =>
    Array.from({ length: binCount }, (_, binIndex) => {
      const bin = sites.slice(getBinStart(binIndex), getBinStart(binIndex + 1));
      const mean = bin.reduce((sum, site) => sum + values[site], 0) / bin.length;
      const y = 100 - (100 * mean) / maxCoverage;
      return `${binIndex},${y} ${binIndex + 1},${y}`;
    }).join(" ");
  const area = `0,100 ${formatOutline(coverage)} ${binCount},100`;
  const lineStyle = { fill: "none", stroke: FOREGROUND_COLOR, "stroke-width": 2, "vector-effect": "non-scaling-stroke" };
  return createSvg(
    "svg",
    { viewBox: `0 -1 ${binCount} 102`, preserveAspectRatio: "none", class: "profile" },
    createSvg("polygon", { points: area, fill: COVERAGE_COLOR, opacity: 0.6 }),
    optimalCoverage && createSvg("polyline", { points: formatOutline(optimalCoverage), ...lineStyle }),
  );
}

// One bar for each {site, name, coverage, optimal_coverage}. The last may be null.
function createCoverageBars(topSites, maxCoverage, attackedSite) {
  const scaleX = (coverage) => `${(100 * coverage) / maxCoverage}%`;
  const rows = topSites.map(({ site, name, coverage, optimal_coverage: optimum }) => {
    const hasOptimum = optimum !== null;
    const marker = { x1: scaleX(optimum), x2: scaleX(optimum), y1: 0, y2: 16, stroke: FOREGROUND_COLOR, "stroke-width": 2 };
    const bar = createSvg("rect", { width: scaleX(coverage), y: 2, height: 12, rx: 2, fill: COVERAGE_COLOR, opacity: 0.6 });
    return [
      createHtml("span", site === attackedSite ? { class: "attacked" } : {}, isolateText(name)),
      createSvg("svg", {}, bar, hasOptimum && createSvg("line", marker)),
      createHtml("span", { class: "muted" }, formatPercent(coverage), hasOptimum && `, best ${formatPercent(optimum)}`),
    ];
  });
  return createHtml("div", { class: "ranges ranked" }, rows);
}
