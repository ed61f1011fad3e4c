"""The layout of sites on a map, shared by every page that draws one."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from scenarios.arrays import Floats

SPACING_SAMPLE_SIZE = 200
"""The number of sites sampled to estimate their spacing. Sampling avoids importing SciPy in a follower."""
DISC_COUNT_RANGE = (12, 60)
"""The minimum and maximum ratio of a map's extent to a disc's diameter."""
MAX_TILES_PER_SIDE = 400
METERS_PER_DEGREE = 111_195


@dataclass(frozen=True)
class MapLayout:
    """Site coordinates with the origin in the northwest corner, y pointing south, and markers of width 1."""

    x: list[float]
    y: list[float]
    width: float
    height: float
    gridded: bool  # whether the sites lie on a grid, and are drawn as tiles
    unit: float  # meters per layout unit
    corner: tuple[float, float]  # the origin in local map coordinates

    def project_points(self, points_meters: Floats) -> Floats:
        """Convert local map coordinates in meters, shape (k, 2), to layout coordinates."""
        return (points_meters - self.corner) * (1, -1) / self.unit

    def format_svg_path(self, lines: Iterable[Floats]) -> str:
        """Format polylines in meters, each of shape (k, 2), as path data for SVG or a canvas."""
        digits = max(1, round(4 - np.log10(max(self.width, self.height))))
        return "".join(
            "M" + " ".join(f"{x:g} {y:g}" for x, y in self.project_points(line).round(digits).tolist())
            for line in lines
        )

    def format_marker_paths(self) -> list[str]:
        """Return each site's tile or disc as an SVG path."""
        if self.gridded:
            return [f"M{x - 0.5:g} {y - 0.5:g}h1v1h-1z" for x, y in np.round([self.x, self.y], 2).T.tolist()]
        return [f"M{x:g} {y:g}m0-.5a.5.5 0 1 0 .01 0z" for x, y in zip(self.x, self.y, strict=True)]


def project_equirectangular(lonlat: Floats) -> Floats:
    """Convert (m, 2) longitudes and latitudes to meters east and north of the first point, for drawing only."""
    offsets = (lonlat - lonlat[0] + 180) % 360 - 180  # The modulus handles the antimeridian.
    east_scale = np.cos(np.radians(lonlat[:, 1].mean()))
    meters: Floats = METERS_PER_DEGREE * offsets * (east_scale, 1)
    return meters


def compute_map_layout(
    points_meters: Floats, cell_size: float | None = None, outline_rings: Sequence[Floats] = ()
) -> MapLayout:
    """Compute the layout of a map of sites.

    Args:
        points_meters: The sites' positions on the local map, shape (m, 2).
        cell_size: The side of a cell in meters, if the sites are known to be grid cells.
        outline_rings: Vertices of the sites' outlines on the local map, each of shape (k, 2).
    """
    extent = float(np.ptp(points_meters, axis=0).max()) or 1.0
    offsets = _compute_neighbor_offsets(np.unique(points_meters, axis=0))
    spacings = np.linalg.norm(offsets, axis=1)
    gridded = not outline_rings and (cell_size is not None or _is_grid_aligned(offsets))
    if gridded:
        unit = max(cell_size or float(np.quantile(spacings, 0.25)), extent / MAX_TILES_PER_SIDE)
    else:
        unit = float(np.clip(np.median(spacings), extent / DISC_COUNT_RANGE[1], extent / DISC_COUNT_RANGE[0]))

    extreme_points = np.vstack([points_meters - unit / 2, points_meters + unit / 2, *outline_rings])
    corner = float(extreme_points[:, 0].min()), float(extreme_points[:, 1].max())
    x, y = ((points_meters - corner) * (1, -1) / unit).round(2).T.tolist()
    width, height = (np.ptp(extreme_points, axis=0) / unit).round(2).tolist()
    return MapLayout(x, y, width, height, gridded, unit, corner)


def _compute_neighbor_offsets(points: Floats) -> Floats:
    """Return the offset to the nearest neighbor for a sample of the distinct `points` (k, 2)."""
    if len(points) == 1:
        return np.ones((1, 2))
    offsets = (points - point for point in points[:: max(1, len(points) // SPACING_SAMPLE_SIZE)])
    return np.array([offset[np.argpartition(np.einsum("ij,ij->i", offset, offset), 1)[1]] for offset in offsets])


def _is_grid_aligned(offsets: Floats) -> bool:
    """Return whether most nearest-neighbor `offsets` are axis-aligned, allowing 3° of rotation from projection."""
    minor, major = np.sort(np.abs(offsets), axis=1).T
    return len(offsets) > 3 and bool((minor < 0.06 * major).mean() > 0.7)
