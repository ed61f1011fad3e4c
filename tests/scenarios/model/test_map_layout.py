"""The site layout that every map uses."""

import numpy as np
import pytest
import shapely

from dsg.io.geo.site_geometry import SiteGeometry
from dsg.reports.maps import BaseMap
from scenarios.model.map_layout import compute_map_layout, project_equirectangular


def test_layout_preserves_orientation_and_aspect_ratio_across_antimeridian():
    at_sixty_north = np.array([[east, north] for north in (59.995, 60.005) for east in (179.98, 180, -179.98)])
    layout = compute_map_layout(project_equirectangular(at_sixty_north))
    assert layout.x == [0.5, 1.5, 2.5] * 2 and layout.y == [1.5] * 3 + [0.5] * 3 and layout.gridded
    assert layout.unit == pytest.approx(1115, rel=0.01)


def test_coincident_sites_have_unit_layout():
    layout = compute_map_layout(np.zeros((3, 2)))
    assert (layout.x, layout.width, layout.height) == ([0.5] * 3, 1, 1)


def test_hexagonal_lattice_is_not_detected_as_grid():
    lattice = np.array([[east + north % 2 / 2, 0.86 * north] for east in range(8) for north in range(8)])
    assert not compute_map_layout(100 * lattice).gridded


def test_outline_path_includes_interior_ring():
    block = shapely.box(0, 0, 4000, 2000) - shapely.box(1000, 500, 2000, 1500)
    geometry = SiteGeometry(np.array([[3000.0, 1000], [3500, 3000]]), None, (block.wkt, None))
    base_map = BaseMap(["block", "point"], geometry)
    layout = base_map.layout
    outline, disc = base_map.site_paths
    outer, hole = (np.array(ring.split(), float).reshape(-1, 2) for ring in outline.split("M")[1:])
    areas = [shapely.Polygon(layout.unit * ring).area for ring in (outer, hole)]
    assert areas == pytest.approx([8e6, 1e6], rel=0.01) and "a" in disc
    assert outer.min() >= 0 and outer.max(axis=0) == pytest.approx([layout.width, layout.height], abs=0.01)
