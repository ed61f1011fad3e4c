// Zoom, pan and hit testing for the map.
// Map coordinates are in units of the typical distance between adjacent sites. Canvas coordinates are CSS pixels.
const MIN_TOUCH_SPACING_PX = 36; // zoom is enabled only if adjacent sites are closer than this
const HIT_RADIUS_PX = 24;
const MARGIN_PX = 14;
const RESERVED_HEIGHT_PX = 345; // for the header, the legend and the confirm bar on a phone

const clamp = (value, minimum, maximum) => Math.min(Math.max(value, minimum), maximum);

export class Viewport {
  constructor(map, canvas) {
    this.map = map;
    this.canvas = canvas;
    this.zoom = 1;
    this.center = [map.width / 2, map.height / 2];
  }

  // Sizes the canvas for the window, and clamps the zoom and the center to their limits at that size.
  updateLayout() {
    const { map, canvas } = this;
    this.width = canvas.clientWidth;
    // Unlike innerHeight, clientHeight does not change when a phone hides its address bar.
    const { clientHeight } = document.documentElement;
    const maxHeight = clamp(Math.min(0.55 * clientHeight, clientHeight - RESERVED_HEIGHT_PX), 200, 720);
    this.baseScale = Math.min((this.width - 2 * MARGIN_PX) / map.width, (maxHeight - 2 * MARGIN_PX) / map.height);
    this.height = Math.max(this.baseScale * map.height + 2 * MARGIN_PX, 160);
    this.zoom = clamp(this.zoom, 1, this.isZoomable ? (2 * MIN_TOUCH_SPACING_PX) / this.baseScale : 1);
    this.scale = this.baseScale * this.zoom;
    this.center = [
      [map.width, this.width],
      [map.height, this.height],
    ].map(([mapExtent, canvasExtent], axis) => {
      const halfVisibleExtent = Math.min((canvasExtent / 2 - MARGIN_PX) / this.scale, mapExtent / 2);
      return clamp(this.center[axis], halfVisibleExtent, mapExtent - halfVisibleExtent);
    });
    canvas.style.height = `${this.height}px`;
    canvas.classList.toggle("zoomed", this.zoom > 1);
  }

  get isZoomable() {
    return this.baseScale < MIN_TOUCH_SPACING_PX;
  }

  // The side of a grid cell, or the diameter of a point marker, which shrinks with the number of visible sites.
  get markerSize() {
    if (this.map.gridded) return Math.max(this.scale - (this.scale > 6 ? 1.5 : 0), 1);
    return clamp((this.zoom * this.height) / 2 / Math.sqrt(this.map.x.length), 4, 2 * MARGIN_PX - 4);
  }

  getCanvasPosition(site) {
    const { map, center, scale } = this;
    return [this.width / 2 + scale * (map.x[site] - center[0]), this.height / 2 + scale * (map.y[site] - center[1])];
  }

  // Returns null if no site is within the hit radius of the canvas position.
  findSiteAt(canvasX, canvasY) {
    const { center, scale } = this;
    const mapX = center[0] + (canvasX - this.width / 2) / scale;
    const mapY = center[1] + (canvasY - this.height / 2) / scale;
    const site = this.findNearestSite(mapX, mapY);
    const [siteX, siteY] = this.getCanvasPosition(site);
    return Math.hypot(siteX - canvasX, siteY - canvasY) <= Math.max(HIT_RADIUS_PX, 0.75 * scale) ? site : null;
  }

  findNearestSite(mapX, mapY) {
    return this.findMinCostSite((site) => (this.map.x[site] - mapX) ** 2 + (this.map.y[site] - mapY) ** 2);
  }

  // Returns the next site in the direction, or `origin` if there is none. Lateral offset has twice the weight.
  findAdjacentSite(origin, directionX, directionY) {
    const adjacentSite = this.findMinCostSite((site) => {
      const offsetX = this.map.x[site] - this.map.x[origin];
      const offsetY = this.map.y[site] - this.map.y[origin];
      const forwardOffset = offsetX * directionX + offsetY * directionY;
      const lateralOffset = Math.abs(offsetX * directionY - offsetY * directionX);
      return forwardOffset > 0.05 ? forwardOffset + 2 * lateralOffset : Infinity;
    });
    return adjacentSite ?? origin;
  }

  // Returns null if every cost is infinite.
  findMinCostSite(computeCost) {
    let bestSite = null;
    let minCost = Infinity;
    for (const site of this.map.x.keys()) {
      const cost = computeCost(site);
      if (cost < minCost) {
        bestSite = site;
        minCost = cost;
      }
    }
    return bestSite;
  }

  zoomToSite(site, factor) {
    this.zoom *= factor;
    this.center = [this.map.x[site], this.map.y[site]];
  }

  scrollToSite(site) {
    const [x, y] = this.getCanvasPosition(site);
    if (x < 0 || y < 0 || x > this.width || y > this.height) this.zoomToSite(site, 1);
  }

  panBy(deltaX, deltaY) {
    this.center = [this.center[0] - deltaX / this.scale, this.center[1] - deltaY / this.scale];
  }
}
