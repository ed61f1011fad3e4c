// The interactive map of a coverage game: pointer and keyboard input, the legend, and the card of the inspected site.
import { drawMap } from "./canvas.js";
import { createCard } from "./cards.js";
import { getElement } from "./dom.js";
import { findMax, formatPercent } from "./numbers.js";
import { Viewport } from "./viewport.js";

const ARROW_DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };
const DRAG_THRESHOLD_PX = 6;
const canvas = getElement("map");

let turn = null;
let sites = null;
let viewport = null;
let cursorSite = null; // the most recently selected site: the origin for arrow keys and the center for zooming
let hoveredSite = null;
let pointerState = null; // { x, y, isDrag } since the last pointerdown

export function renderMap(newTurn, newSites) {
  turn = newTurn;
  sites = newSites;
  viewport ??= new Viewport(sites.map, canvas);
  cursorSite = turn.highlightedAction ?? cursorSite ?? viewport.findNearestSite(...viewport.center);
  const maxCoverage = findMax(turn.choices.map((choice) => choice.coverage)) || 1;
  viewport.updateLayout();
  const hasPrizeMarkers = drawMap(canvas, viewport, { ...turn, maxCoverage, prizes: sites.utilities?.[0] });
  getElement("max-coverage").textContent = formatPercent(maxCoverage);
  getElement("prize-legend").hidden = !hasPrizeMarkers;
  getElement("draw-legend").style.visibility = turn.lastDraw ? "" : "hidden";
  getElement("zoom").hidden = !viewport.isZoomable;
  renderSiteCard();
}

function renderSiteCard() {
  getElement("site-card").replaceChildren(createCard("div", turn, turn.choices[hoveredSite ?? cursorSite]));
}

function zoomMap(factor) {
  viewport.zoomToSite(cursorSite, factor);
  renderMap(turn, sites);
}

canvas.onpointerdown = (event) => {
  pointerState = { x: event.clientX, y: event.clientY, isDrag: false };
};

canvas.onpointermove = (event) => {
  if (pointerState && event.buttons) {
    const deltaX = event.clientX - pointerState.x;
    const deltaY = event.clientY - pointerState.y;
    if (!pointerState.isDrag && Math.hypot(deltaX, deltaY) < DRAG_THRESHOLD_PX) return;
    pointerState = { x: event.clientX, y: event.clientY, isDrag: true };
    viewport.panBy(deltaX, deltaY);
    renderMap(turn, sites);
  } else if (event.pointerType === "mouse") {
    hoveredSite = viewport.findSiteAt(event.offsetX, event.offsetY);
    renderSiteCard();
  }
};

canvas.onpointerleave = () => {
  hoveredSite = null;
  renderSiteCard();
};

canvas.onclick = (event) => {
  const site = viewport.findSiteAt(event.offsetX, event.offsetY);
  if (site !== null && !pointerState?.isDrag) turn.selectAction(site);
};

canvas.onkeydown = (event) => {
  if (event.ctrlKey || event.metaKey || event.altKey) return;
  if (event.key in ARROW_DIRECTIONS) {
    const site = viewport.findAdjacentSite(cursorSite, ...ARROW_DIRECTIONS[event.key]);
    hoveredSite = null;
    viewport.scrollToSite(site);
    turn.selectAction(site);
  } else if (event.key === " ") {
    turn.selectAction(cursorSite);
  } else if (event.key === "+" || event.key === "-") {
    zoomMap(event.key === "+" ? 2 : 0.5);
  } else {
    return;
  }
  event.preventDefault();
};

getElement("zoom-in").onclick = () => zoomMap(2);
getElement("zoom-out").onclick = () => zoomMap(0.5);
