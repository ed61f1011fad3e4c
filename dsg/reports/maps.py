"""Choropleth maps of sites: the layers, viewports and SVG paths that the macros in maps.html render.

Layout units are those of `compute_map_layout`. Frame units are those of a rendered viewport.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from dsg.io.geo.site_geometry import SiteGeometry
from dsg.plans.formatting import format_amount
from scenarios.arrays import Floats, Ints
from scenarios.model.map_layout import compute_map_layout

if TYPE_CHECKING:
    from shapely import Geometry

COLOR_RAMPS = {
    "green": ("#e6f1e6", "#c3e0c4", "#92c79f", "#58a67c", "#287a5b", "#0d4a3a"),
    "orange": ("#fcefdc", "#f9d9a8", "#f3b366", "#e38434", "#bb5616", "#7d330b"),
    "purple": ("#f3eaf3", "#e2cbe4", "#c9a0d0", "#a870b6", "#7f4393", "#50206a"),
}
ZERO_COLOR = "#eeede8"

FRAME_SIZE = 1000
"""The longer side of a viewport, in frame units, which are also the units of labels and markers."""
SIMPLIFICATION_TOLERANCE = 1 / 1500
"""The tolerance for simplifying outlines, as a fraction of the map's longer side."""
MAX_TOOLTIP_COUNT = 2_000
"""The maximum site count at which each site has a tooltip."""


class ChoroplethLayer(NamedTuple):
    """One value per site, with the color classes that display it."""

    values: Floats  # (m,)
    unit: str
    color: str  # a key of `COLOR_RAMPS`
    class_breaks: Floats  # the ascending lower bounds of the color classes
    zero_label: str = "0"  # the legend's label for a value of 0

    def rank_sites(self, max_count: int | None = None) -> list[int]:
        """Return the indices of at most `max_count` sites with positive values, in descending order of value."""
        return [site for site in np.argsort(-self.values, kind="stable")[:max_count].tolist() if self.values[site] > 0]

    def iter_classes(self) -> Iterator[tuple[str, str, list[int]]]:
        """Yield the color, label and site indices of each legend entry."""
        colors = [ZERO_COLOR, *COLOR_RAMPS[self.color][-len(self.class_breaks) - 1 :]]
        labels = [
            self.zero_label,
            f"<{format_amount(self.class_breaks[0])}",
            *(f"{format_amount(lower_bound)}+" for lower_bound in self.class_breaks),
        ]
        class_indices = np.where(self.values > 0, 1 + np.searchsorted(self.class_breaks, self.values, side="right"), 0)
        for class_index, (color, label) in enumerate(zip(colors, labels, strict=True)):
            if (sites := np.flatnonzero(class_indices == class_index).tolist()) or class_index > 1:
                yield color, label, sites


def compute_class_breaks(values: Floats, min_break: float = 0.0) -> Floats:
    """Return up to five numbers of the 1-2-5 series between `min_break` and the maximum of `values`."""
    max_value = max(float(values.max()), min_break) or 1.0
    candidates = np.outer(
        10.0 ** np.arange(np.floor(np.log10(max_value)) - 2, np.log10(max_value) + 1), (1, 2, 5)
    ).ravel()
    return candidates[(candidates <= max_value) & (candidates >= min_break)][-5:]


class MapLabel(NamedTuple):
    """A label and its position in frame units."""

    label: str
    x: float
    y: float


@dataclass(frozen=True)
class Viewport:
    """The visible rectangle of a layout."""

    origin: Floats  # (2,), in layout units
    zoom: float  # frame units per layout unit
    width: float
    height: float
    meters_per_unit: float  # per frame unit

    def project_points(self, points: Floats) -> Floats:
        """Convert points of shape (k, 2) from layout units to whole frame units."""
        return np.round(self.zoom * (points - self.origin))

    def position_labels(self, labels: Sequence[object], points: Floats, min_distance: float = 0.0) -> list[MapLabel]:
        """Position `labels` at `points` in layout units, omitting any within `min_distance` of an earlier one."""
        visible_labels: list[MapLabel] = []
        for label, (x, y) in zip(labels, self.project_points(points).tolist(), strict=True):
            if not min_distance or all(np.hypot(x - other.x, y - other.y) >= min_distance for other in visible_labels):
                visible_labels.append(MapLabel(str(label), x, y))
        return visible_labels

    def find_visible_indices(self, points: Floats) -> Ints:
        """Return the indices of the `points`, shape (k, 2), within one layout unit of the viewport."""
        half_size = np.array([self.width, self.height]) / (2 * self.zoom)
        return np.flatnonzero((np.abs(points - self.origin - half_size) <= half_size + 1).all(axis=1))

    @property
    def scale_bar(self) -> tuple[float, str]:
        """The scale bar's length in frame units, and its label."""
        meters = compute_class_breaks(np.array([self.meters_per_unit * FRAME_SIZE / 4]))[-1]
        label = f"{format_amount(meters / 1000)} km" if meters >= 1000 else f"{format_amount(meters)} m"
        return round(meters / self.meters_per_unit, 1), label


class BaseMap:
    """The layout and SVG paths of a game's sites."""

    def __init__(self, names: Sequence[str], geometry: SiteGeometry) -> None:
        self.site_names = names
        outline_rings = [ring for site_rings in geometry.rings or () for ring in site_rings]
        self.layout = compute_map_layout(geometry.local_positions, geometry.cell_size, outline_rings)
        self.site_paths = self.layout.format_marker_paths()
        if geometry.polygons is not None:
            outlines = self.format_geometry_paths(geometry.polygons)
            self.site_paths = [outline or marker for outline, marker in zip(outlines, self.site_paths, strict=True)]
        self.site_centers: Floats = np.column_stack([self.layout.x, self.layout.y])
        self.bounds: Floats = np.array([[0, 0], [self.layout.width, self.layout.height]])
        self.full_viewport = self.fit_viewport(self.bounds, margin=0.05)
        self.has_tooltips = len(names) <= MAX_TOOLTIP_COUNT

    def fit_viewport(self, points: Floats, margin: float) -> Viewport:
        """Return the smallest viewport that contains `points`, shape (k, 2), plus `margin`, in layout units."""
        corner = points.min(axis=0) - margin
        sides = np.ptp(points, axis=0) + 2 * margin
        zoom = FRAME_SIZE / sides.max()
        width, height = (zoom * sides).round().tolist()
        return Viewport(corner, zoom, width, height, self.layout.unit / zoom)

    def format_geometry_paths(self, geometries: Iterable[Geometry | None]) -> list[str]:
        """Convert each shapely line or polygon on the local map to an SVG path."""
        import shapely

        def iter_lines(geometry: Geometry) -> Iterator[Floats]:
            for part in shapely.get_parts(geometry):
                yield from map(shapely.get_coordinates, shapely.get_rings(part) if part.area else [part])

        tolerance = SIMPLIFICATION_TOLERANCE * self.layout.unit * max(self.layout.width, self.layout.height)
        simplified = shapely.simplify(list(geometries), tolerance)
        # In normal form a hole's winding is opposite to its shell's, so the nonzero rule leaves it unfilled.
        return [self.layout.format_svg_path(iter_lines(geometry)) for geometry in shapely.normalize(simplified)]

    def join_site_paths(self, sites: Iterable[int]) -> str:
        return "".join(self.site_paths[site] for site in sites)
