"""Rosters without posts, and the CSV and XLSX roster formats."""

import csv
from collections import Counter
from datetime import datetime
from itertools import pairwise, permutations
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsg
from dsg.io.geo.site_geometry import from_coverage
from dsg.patrol.routing.scheduling import OFF_DUTY, sample_monthly_assignments
from scenarios.errors import InputError, InputNote
from scenarios.names import NameIndex

pytestmark = pytest.mark.filterwarnings("ignore::scenarios.errors.InputNote")

NAMES = ["a;=2+2;b", "=1+1", 'Étang <"x">', 'b; "@c', "007"]
POSITIONS = [[24.0 + 0.01 * k, -19.5 - 0.003 * k**2] for k in range(5)]


def compute_plan(**options):
    rewards = [[-9, -8, -7, -8, -9], [1] * 5]
    features = [[[1, 0]] * 5, [[0, -1]] * 5]
    game = from_coverage(3, rewards, features, sites=NAMES, positions=POSITIONS, degrees=True)
    return dsg.plan(game, incidents={"date": ["2025-03-04"] * 5, "site": NAMES}, **options)


def read_rows(path, delimiter=","):
    with open(path, encoding="utf-8-sig", newline="") as file:
        return list(csv.reader(file, delimiter=delimiter))


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from([0, 0.01, 0.1, 1 / 3, 0.77, 1]), min_size=1, max_size=12),
    st.integers(1, 5),
    st.sampled_from([1, 9, 22, 29]),
    st.integers(0, 99),
)
def test_assignments_respect_coverage_team_count_and_workdays(requested_coverage, teams, workdays, seed):
    rng = np.random.default_rng(seed)
    coverage = np.array(requested_coverage, float)
    coverage /= max(coverage.sum() * 29 / (teams * workdays), 1)
    month = sample_monthly_assignments(
        coverage, rng.random((len(requested_coverage), 2)) if seed % 2 else None, teams, workdays, 29, rng
    )
    assert all(len(set(day[day != OFF_DUTY])) == (day != OFF_DUTY).sum() for day in month)
    assert (month != OFF_DUTY).sum(axis=0).max() <= workdays
    visits = Counter(month.flat)
    assert (np.abs([visits[site] for site in range(len(requested_coverage))] - coverage * 29) < 1).all()


def test_assignments_have_no_excess_autocorrelation():
    coverage = np.array([0.5, 0.5, 0.3, 0.3, 0.2, 0.2])
    rng = np.random.default_rng(0)
    months = np.array([sample_monthly_assignments(coverage, None, 3, 20, 30, rng) for _ in range(300)])
    patrolled = (months[..., None] == np.arange(6)).any(axis=2)
    for indicators, probability in ((patrolled, coverage), (months == OFF_DUTY, np.full(3, 1 / 3))):
        assert np.abs(indicators.mean(axis=0) - probability).max() < 0.12
        for lag in (1, 2, 7):  # The fixed monthly total is the only source of correlation.
            conditional_probability = (indicators[:, lag:] * indicators[:, :-lag]).mean(axis=(0, 1)) / probability
            np.testing.assert_allclose(conditional_probability, (30 * probability - 1) / 29, atol=0.04)
    assert (patrolled[..., 0] * patrolled[..., 1]).mean() > 0.1


def test_daily_assignment_minimizes_travel_distance():
    rng = np.random.default_rng(0)
    positions = rng.random((20, 2))
    for yesterday, today in pairwise(
        positions[sample_monthly_assignments(np.full(20, 0.2), positions, 4, 31, 31, rng)]
    ):
        travels = [np.linalg.norm(today[list(order)] - yesterday, axis=1).sum() for order in permutations(range(4))]
        assert travels[0] == pytest.approx(min(travels))


def test_csv_names_are_escaped_for_comma_and_semicolon_delimiters():
    compute_plan(roster="roster.csv", seed=0)
    for delimiter in ",;":
        cells = {cell.strip(' "') for row in read_rows("roster.csv", delimiter) for cell in row}
        assert not [cell for cell in cells if cell.startswith(("=", "@"))]
    assert {NameIndex(NAMES).get_index(row[2], "site") for row in read_rows("roster.csv")[1:]} == set(range(5))


def test_workbook_cells_have_date_number_and_string_types():
    compute_plan(roster="roster.xlsx", seed=0)
    header, *rows = openpyxl.load_workbook("roster.xlsx").active.iter_rows()
    assert [cell.value for cell in header] == ["date", "team", "site", "latitude", "longitude"]
    assert len(rows) == 3 * 30 and rows[0][0].value == datetime(2025, 4, 1)
    for _, _, site, latitude, longitude in rows:
        assert site.data_type == "s"
        assert [longitude.value, latitude.value] == pytest.approx(POSITIONS[NAMES.index(site.value)])
    with pytest.raises(InputError, match=r"\.xlsx workbook"):
        compute_plan(roster="roster.xls")


def test_overwritten_roster_is_backed_up_unless_identical():
    versions = []
    for seed in (0, 1, 1, 2):
        with pytest.warns(InputNote) as notes:
            compute_plan(roster="roster.csv", seed=seed)
        versions.append(Path("roster.csv").read_bytes())
    assert [path.read_bytes() for path in sorted(Path().glob("roster.*.csv"))] == versions[:2]
    assert "kept as roster.replaced-2.csv" in str(notes[-1].message)
