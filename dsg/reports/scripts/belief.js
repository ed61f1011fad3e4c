// Plots of a learner's belief about θ. Each function maps data to nodes, and reads no page state.
// A belief is {theta, low, high}, with `normals` or `samples` if θ has 2 or 3 components. Requires dom.js, charts.js.
const SPHERE_RADIUS = 120;
const AXIS_COLOR = "#b9b6aa";
const MIN_DESCRIBED_PROBABILITY = 0.1;

const createEstimateMarker = (cx, cy) =>
  createSvg("circle", { cx, cy, r: 4.5, fill: "#fff", stroke: FOREGROUND_COLOR, "stroke-width": 2 });
const createTrueThetaMarker = (x, y) =>
  createSvg("path", { class: "true-theta", d: `M${x},${y - 5}l5,5l-5,5l-5,-5z`, fill: FOREGROUND_COLOR, stroke: "#fff" });

// A weight in natural units can be significant though it rounds to 0.00, so small intervals get significant digits.
function formatInterval(low, high) {
  const formatSmall = (value) => (value < 0 ? "" : "+") + formatNumber(value, 2);
  const formatFixed = (value) => (value <= -0.005 ? "−" : "+") + Math.abs(value).toFixed(2);
  return [low, high].map(Math.max(-low, high) < 0.05 ? formatSmall : formatFixed).join(" to ");
}

// One row for each feature: its weight's interval on a scale from −1 to 1. `trueTheta` may be null.
function createIntervalPlot({ theta, low, high }, { featureNames, trueTheta, color }) {
  const scaleX = (weight) => `${50 + 50 * weight}%`;
  const rows = featureNames.map((featureName, index) => {
    const width = `${50 * (high[index] - low[index])}%`;
    const bar = createSvg(
      "svg",
      {},
      createSvg("line", { x1: 0, x2: "100%", y1: 11, y2: 11, stroke: "#dcd9cf" }),
      createSvg("line", { x1: "50%", x2: "50%", y1: 0, y2: 22, stroke: AXIS_COLOR }),
      createSvg("rect", { x: scaleX(low[index]), width, y: 2, height: 18, rx: 3, fill: color, opacity: 0.4 }),
      createEstimateMarker(scaleX(theta[index]), 11),
      trueTheta && createSvg("svg", { x: scaleX(trueTheta[index]), y: 11 }, createTrueThetaMarker(0, 0)),
    );
    const interval = createHtml("span", { class: "muted" }, formatInterval(low[index], high[index]));
    return [isolateText(featureName), bar, interval];
  });
  return createHtml("div", { class: "ranges" }, rows);
}

const UNIT_VECTORS = [
  [1, 0, 0],
  [0, 1, 0],
  [0, 0, 1],
];
const padVector = ([x, y, z = 0]) => [x, y, z];
const computeDotProduct = (u, v) => u.reduce((sum, value, index) => sum + value * v[index], 0);
const computeCrossProduct = (u, v) => [0, 1, 2].map((i) => u[(i + 1) % 3] * v[(i + 2) % 3] - u[(i + 2) % 3] * v[(i + 1) % 3]);
const normalizeVector = (u) => u.map((value) => value / Math.hypot(...u));
const combineVectors = (a, u, b, v) => u.map((value, index) => a * value + b * v[index]);
const interpolateOnSphere = (u, v, fraction) => normalizeVector(combineVectors(1 - fraction, u, fraction, v));

// Returns vertices of the great circle through the orthonormal vectors u and v.
const sampleGreatCircle = (u, v) =>
  Array.from({ length: 120 }, (_, index) => (2 * Math.PI * index) / 120).map((angle) =>
    combineVectors(Math.cos(angle), u, Math.sin(angle), v),
  );

// Sutherland–Hodgman clipping of a spherical polygon to normal · x ≥ 0. The new edge follows a great circle.
function clipSphericalPolygon(vertices, normal, viewDirection) {
  const retained = vertices.flatMap((vertex, index) => {
    const nextVertex = vertices[(index + 1) % vertices.length];
    const distance = computeDotProduct(vertex, normal);
    const nextDistance = computeDotProduct(nextVertex, normal);
    const isInside = distance >= 0;
    const entries = isInside ? [{ vertex }] : [];
    if (isInside === nextDistance >= 0) return entries;
    const intersection = interpolateOnSphere(vertex, nextVertex, distance / (distance - nextDistance));
    return [...entries, { vertex: intersection, isExit: isInside }];
  });
  const sampleArc = (start, end) => Array.from({ length: 12 }, (_, index) => interpolateOnSphere(start, end, index / 12));
  return retained.flatMap(({ vertex, isExit }, index) => {
    if (!isExit) return [vertex];
    const reentry = retained[(index + 1) % retained.length].vertex;
    // Antipodal endpoints do not determine an arc, so it is routed through the visible hemisphere.
    const midpoint =
      computeDotProduct(vertex, reentry) > -1 + 1e-9
        ? interpolateOnSphere(vertex, reentry, 0.5)
        : normalizeVector(combineVectors(1, viewDirection, -computeDotProduct(viewDirection, normal), normal));
    return [...sampleArc(vertex, midpoint), ...sampleArc(midpoint, reentry)];
  });
}

// Returns the orthonormal vectors [right, up, forward] of a camera on the given axis.
function computeCameraBasis(viewDirection) {
  if (viewDirection.length === 2 || !viewDirection.some(Boolean)) return UNIT_VECTORS;
  const forward = normalizeVector(viewDirection);
  const right = normalizeVector(computeCrossProduct(UNIT_VECTORS[Math.abs(forward[2]) < 0.95 ? 2 : 1], forward));
  return [right, computeCrossProduct(forward, right), forward];
}

/**
 * An orthographic projection of the belief on the unit sphere, seen from `viewDirection`.
 *
 * With two features, vectors are embedded in the plane z = 0 and seen along z, so the version space is a sector.
 */
function createSpherePlot({ theta, normals, samples = [] }, { featureNames, trueTheta, color, viewDirection = theta }) {
  const isPlanar = theta.length === 2;
  const [right, up, forward] = computeCameraBasis(viewDirection);
  const projectVector = (u) => [
    SPHERE_RADIUS * computeDotProduct(padVector(u), right),
    -SPHERE_RADIUS * computeDotProduct(padVector(u), up),
  ];
  const formatVertex = (u) => projectVector(u).map((coordinate) => coordinate.toFixed(1));
  const isVisible = (u) => computeDotProduct(padVector(u), forward) >= 0;

  function createDot(u, style) {
    const [cx, cy] = projectVector(u);
    return createSvg("circle", { cx, cy, ...style });
  }

  function createVersionSpace() {
    const clip = (vertices, normal) => clipSphericalPolygon(vertices, padVector(normal), forward);
    const points = normals.reduce(clip, sampleGreatCircle(right, up)).map(formatVertex).join(" ");
    return createSvg("polygon", { points, fill: color, "fill-opacity": 0.35, stroke: color });
  }

  // The visible part of the great circle on which this feature's weight is 0.
  function createGridLine(featureIndex) {
    const vertices = sampleGreatCircle(UNIT_VECTORS[(featureIndex + 1) % 3], UNIT_VECTORS[(featureIndex + 2) % 3]);
    const commands = vertices.map((vertex, index) => {
      const command = index > 0 && isVisible(vertices[index - 1]) ? "L" : "M";
      return isVisible(vertex) ? command + formatVertex(vertex) : "";
    });
    return createSvg("path", { d: commands.join(""), fill: "none", stroke: AXIS_COLOR });
  }

  function createAxisLabel(featureName, featureIndex) {
    const sign = isVisible(UNIT_VECTORS[featureIndex]) ? 1 : -1;
    const pole = UNIT_VECTORS[featureIndex].map((value) => sign * value);
    const [x, y] = projectVector(pole);
    const position = { x: x + (x < 0 ? -8 : 8), y: y - 6, "text-anchor": x < 0 ? "end" : "start" };
    const label = createSvg("text", position, `${sign > 0 ? "+" : "−"} ${featureName.slice(0, 16)}`);
    return [createDot(pole, { r: 2.5, fill: "#59625c" }), label];
  }

  return createSvg(
    "svg",
    { viewBox: "-230 -142 460 284", role: "img", "aria-label": "The version space on the unit sphere" },
    createSvg("circle", { r: SPHERE_RADIUS, fill: "#f6f4ee", stroke: AXIS_COLOR }),
    normals && createVersionSpace(),
    samples.filter(isVisible).map((sample) => createDot(sample, { r: 3, fill: color, opacity: 0.5 })),
    !isPlanar && [0, 1, 2].map(createGridLine),
    featureNames.map(createAxisLabel),
    isVisible(theta) && createEstimateMarker(...projectVector(theta)),
    trueTheta && isVisible(trueTheta) && createTrueThetaMarker(...projectVector(trueTheta)),
  );
}

// The follower models by descending probability. A probable one gets its own line, with the learner's description.
function createModelLegend(modelNames, probabilities, descriptions) {
  return modelNames
    .map((modelName, index) => ({ modelName, color: getCategoryColor(index), probability: probabilities[modelName] ?? 0 }))
    .toSorted((a, b) => b.probability - a.probability)
    .map(({ modelName, color, probability }) => {
      const description = probability >= MIN_DESCRIBED_PROBABILITY && descriptions?.[modelName];
      const label = [createHtml("b", {}, `${Math.round(100 * probability)}% `), isolateText(modelName)];
      if (!description) return createColorKey(color, label);
      return createHtml("div", {}, createColorKey(color, label, `: ${description}`));
    });
}
