// Draws the map. A site's opacity encodes its coverage, and its dot's diameter encodes its uncovered payoff.
// Rings mark the last turn's patrols, a cross marks its attack, and an outline marks the selected site.
import { findMax } from "./numbers.js";

const MIN_SIZE_FOR_PRIZE_MARKERS_PX = 9;

// Returns whether the sites were large enough for prize markers.
export function drawMap(canvas, viewport, { choices, maxCoverage, prizes, highlightedAction, lastDraw }) {
  const getColor = (name) => getComputedStyle(canvas).getPropertyValue(`--${name}-color`);
  canvas.width = Math.round(viewport.width * devicePixelRatio);
  canvas.height = Math.round(viewport.height * devicePixelRatio);
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);

  const { gridded: isGrid } = viewport.map;
  const size = viewport.markerSize;
  const fillCircle = (site, diameter) => {
    context.beginPath();
    context.arc(...viewport.getCanvasPosition(site), diameter / 2, 0, 2 * Math.PI);
    context.fill();
  };
  const fillSquare = (site, side) => {
    const [x, y] = viewport.getCanvasPosition(site);
    context.fillRect(x - side / 2, y - side / 2, side, side);
  };
  const fillSite = isGrid ? fillSquare : fillCircle;
  const isVisible = ([x, y]) => x > -size && y > -size && x < viewport.width + size && y < viewport.height + size;
  const visibleChoices = choices.filter(({ index }) => isVisible(viewport.getCanvasPosition(index)));

  context.fillStyle = getColor("track");
  for (const { index } of visibleChoices) fillSite(index, size);
  context.fillStyle = getColor("coverage");
  for (const { index, coverage } of visibleChoices.filter(({ coverage }) => coverage > 0)) {
    context.globalAlpha = Math.min(coverage / maxCoverage, 1);
    fillSite(index, size);
  }
  context.globalAlpha = 1;

  const hasPrizeMarkers = Boolean(prizes) && size >= MIN_SIZE_FOR_PRIZE_MARKERS_PX;
  if (hasPrizeMarkers) {
    const minPrize = -findMax(prizes.map((prize) => -prize));
    const prizeRange = findMax(prizes) - minPrize;
    context.fillStyle = getColor("prize");
    for (const { index } of visibleChoices) {
      fillCircle(index, size * (0.08 + 0.5 * ((prizes[index] - minPrize) / prizeRange || 0)));
    }
  }

  // Each path is stroked twice: a wider stroke in the surface color keeps it visible on any background.
  const strokeMarker = (site, colorName, lineWidth, buildPath) => {
    context.beginPath();
    buildPath(...viewport.getCanvasPosition(site));
    Object.assign(context, { strokeStyle: getColor("surface"), lineWidth: 2 * lineWidth, lineCap: "round" }).stroke();
    Object.assign(context, { strokeStyle: getColor(colorName), lineWidth }).stroke();
  };
  const outlineSize = Math.max(size, 10);
  if (lastDraw) {
    const radius = Math.max(0.38 * size, 3);
    for (const site of lastDraw.leader) {
      strokeMarker(site, "alert", size > 20 ? 2.5 : 1.5, (x, y) => context.arc(x, y, radius, 0, 2 * Math.PI));
    }
    strokeMarker(lastDraw.follower, "text", 2.5, (x, y) => {
      for (const offset of [0.2 * outlineSize + 1, -0.2 * outlineSize - 1]) {
        context.moveTo(x - offset, y - Math.abs(offset));
        context.lineTo(x + offset, y + Math.abs(offset));
      }
    });
  }
  if (highlightedAction !== null) {
    strokeMarker(highlightedAction, "text", 3, (x, y) =>
      context.roundRect(x - outlineSize / 2, y - outlineSize / 2, outlineSize, outlineSize, isGrid ? 2 : outlineSize),
    );
  }
  return hasPrizeMarkers;
}
