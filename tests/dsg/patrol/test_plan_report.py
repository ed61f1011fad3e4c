"""The plan report and its team sheets, rendered in Chromium."""

import csv
import re
import subprocess
from collections import Counter
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
import shapely
from pages import PHONE
from support import UNSAFE_NAMES

from dsg.api import execute_plan_request
from dsg.patrol.report import render_plan_report
from dsg.patrol.routing.visibility_graph import BarrierGap
from dsg.patrol.simulator import simulate_park
from dsg.plans.request import PlanRequest
from leader.planning import IntervalEstimate
from scenarios.model.game import Scenario

pytestmark = pytest.mark.filterwarnings("ignore::scenarios.errors.InputNote")

PARK = simulate_park(36, 0, incident_count=180, team_count=2, month_count=8)


KNOWN_PERSISTENCE = {"lasts": 1, "detection": 1}  # They skip the grid search and the sensitivity analysis.


def compute_plan(game=PARK.game, **options):
    def build_table(entries):
        return {"date": entries.days.astype(str), "site": [game.sites[site] for site in entries.sites]}

    return execute_plan_request(
        PlanRequest(
            Scenario(game), patrols=build_table(PARK.visits), incidents=build_table(PARK.incidents), seed=0, **options
        )
    )


def open_report(tab, plan):
    tab.set_content(render_plan_report(plan))
    return tab


def count_printed_pages(page):
    return len(re.findall(rb"/Type /Page\b", page.pdf(prefer_css_page_size=True)))


@pytest.fixture(scope="module")
def routed_plan(tmp_path_factory):
    """Return a plan whose two posts cannot reach every site, and the rows of its roster."""
    roster = tmp_path_factory.mktemp("walked") / "roster.csv"
    game = replace(PARK.game, positions=PARK.game.positions - PARK.game.positions.min(axis=0), degrees=False, crs=None)
    posts = {"post": [UNSAFE_NAMES[0], UNSAFE_NAMES[3]], "x": [300, 4800], "y": [200, 4700], "teams": [2, 1]}
    plan = compute_plan(game, posts=posts, range="6km", workdays=20, closed=game.sites[1], roster=roster)
    with roster.open(encoding="utf-8-sig", newline="") as file:
        return plan, list(csv.DictReader(file))


def test_team_sheets_match_roster_rows(tab, routed_plan):
    plan, rows = routed_plan
    page = open_report(tab, plan)
    positions_by_name = dict(zip(plan.game.sites, plan.game.positions, strict=True))
    for number, (team, post) in enumerate(plan.roster.teams.items(), 1):
        sheet = page.locator(f"#sheet-{number}")
        stops = sheet.locator(".places li").evaluate_all("all => all.map(li => [...li.children].map(c => c.innerText))")
        names = {stop: name for stop, name, _ in stops}
        assert all(
            np.allclose(np.array(position.split(","), float), positions_by_name[name], atol=0.5)
            for _, name, position in stops
        )
        visits = []
        for line in sheet.locator("tr:has(.stops)").evaluate_all(
            "all => all.map(tr => [...tr.querySelectorAll('b, i, .number')].map(cell => cell.innerText))"
        ):
            day = int(line[0])
            legs = line[1:-1:2]
            sites = [names[stop] for stop in line[2:-1:2]]
            total = line[-1]
            lengths = (
                np.hypot(*np.diff([post.position, *map(positions_by_name.get, sites), post.position], axis=0).T) / 1000
            )
            assert np.allclose(np.array([*legs, total], float), [*lengths, lengths.sum()], atol=0.051)
            visits += [(day, site) for site in sites]
        assert visits == [(int(row["date"][-2:]), row["site"]) for row in rows if row["team"] == team] != []
        assert set(names.values()) == {site for _, site in visits} and post.name in sheet.inner_text()


def test_report_matches_roster_day_counts_and_unguarded_sites(tab, routed_plan):
    plan, rows = routed_plan
    page = open_report(tab, plan)
    days = Counter(site for _, site in {(row["date"], row["site"]) for row in rows})
    listed = page.locator("#plan details td").all_text_contents()
    assert dict(zip(listed[::2], map(int, listed[1::2]), strict=True)) == days
    reasons = dict(re.findall(r"(closed them|reach them|good elsewhere)\t(\d+)", page.inner_text("#unguarded")))
    assert sum(map(int, reasons.values())) == 36 - len(days) and reasons["closed them"] == "1"
    assert page.get_attribute("#routes .unreachable", "d").count("z") == int(reasons["reach them"])
    assert page.locator("#routes .post").count() == 2 and "confidential" in page.title()


def test_each_sheet_prints_on_one_page(tab, routed_plan):
    page = open_report(tab, routed_plan[0])
    page_count = count_printed_pages(page)
    page.add_style_tag(content=".sheet { display: none; }")
    assert page_count - count_printed_pages(page) == 3


def test_barrier_gaps_are_marked_but_shared_endpoints_are_not(tab, routed_plan):
    river = [shapely.LineString([(west, 2500), (east, 2500)]) for west, east in [(0, 900), (900, 2000), (2020, 5000)]]
    plan = replace(
        routed_plan[0], roster=replace(routed_plan[0].roster, barriers=(*river, shapely.box(100, 4000, 400, 4400)))
    )
    page = open_report(tab, plan)
    assert [page.get_attribute(f".barrier.{kind}", "d").count("M") for kind in ("gap", "area")] == [4, 1]


def test_report_lists_the_barrier_gaps_that_routes_pass_through(tab, routed_plan):
    plan = routed_plan[0]
    assert "ford" not in open_report(tab, plan).inner_text("#routes")
    roster = replace(plan.roster, gaps=(BarrierGap(np.array([2010.0, 2500.0]), 20.0, 7),))
    page = open_report(tab, replace(plan, roster=roster))
    assert "a ford or a gate at 2010 E, 2500 N (20 m wide, 7 routes)" in page.inner_text("#routes")


def test_report_draws_barrier_polygon_of_zero_area(routed_plan):
    plan = routed_plan[0]
    roster = replace(plan.roster, barriers=(shapely.Polygon([(500, 500), (500, 900), (500, 2500)]),))
    assert '<path class="barrier area" d="M' in render_plan_report(replace(plan, roster=roster))


def test_headline_omits_insignificant_gain_and_sources_are_labeled(tab, routed_plan):
    plan = routed_plan[0]
    baselines = {
        name: baseline._replace(gain=IntervalEstimate(5.0, -1.0, 9.0)) for name, baseline in plan.plan.baselines.items()
    }
    duration = plan.attack_duration._replace(value=30.0, source="given")
    page = open_report(
        tab, replace(plan, plan=replace(plan.plan, baselines=baselines), attack_duration=duration, deterrence="assumed")
    )
    assert "do not show" in page.inner_text(".headline") and not re.search(r"\d", page.inner_text(".headline"))
    assert "30 days you gave this" in page.inner_text("#assumed") and "Not shown assumed" in page.inner_text("#assumed")
    assert "patrol days" not in page.inner_text("#motives")


def test_misfit_warning_comes_first_and_hides_feature_effects(tab, routed_plan):
    plan = replace(routed_plan[0].plan, warnings=["No model fits."])
    page = open_report(tab, replace(routed_plan[0], plan=plan, learned=routed_plan[0].learned | {"fits": False}))
    assert "No model fits." in page.inner_text("header + *") and page.locator("#motives").count() == 0


@pytest.mark.parametrize("sites", ["tiles", "discs", "outlines", "nowhere"])
def test_names_are_escaped_and_layout_fits_mobile_viewport(tab, routed_plan, sites):
    names = tuple(f"{UNSAFE_NAMES[k % 4]}</title><img/src=x/onerror=alert({k})>{{{{month}}}}\u202e" for k in range(36))
    plan = routed_plan[0]
    scattered = 5000 * np.random.default_rng(0).random((36, 2))
    changes = {
        "tiles": {},
        "discs": {"positions": scattered},
        "outlines": {"outlines": tuple(shapely.Point(position).buffer(400).wkt for position in plan.game.positions)},
        "nowhere": {"positions": None},
    }
    game = replace(plan.game, name="</title><script>", sites=names, **changes[sites])
    if sites in ("tiles", "outlines"):
        plan = replace(
            plan, game=game, request=replace(plan.request, closed=names[1]), roster=replace(plan.roster, game=game)
        )
    else:
        plan = compute_plan(game, roster="roster.csv", **KNOWN_PERSISTENCE)
    page = open_report(tab, plan)
    page.set_viewport_size(PHONE)
    assert page.locator("script, img").count() == 0 and not page.errors
    assert (page.locator("svg").count() == 0) == (sites == "nowhere")
    for part in ("#plan", "#changes", "#sheet-1"):
        assert "<img/src=x" in page.inner_text(part) and "{{month}}\ufffd" in page.inner_text(part)
    assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]


def test_dense_sheet_prints_all_stop_numbers_without_overlap_and_repeats_header(tab):
    park = simulate_park(196, 0, incident_count=180, team_count=2, month_count=8)
    positions = park.game.positions - park.game.positions.min(axis=0)
    game = replace(park.game, positions=positions, degrees=False, crs=None)
    logs = {
        name: {"date": entries.days.astype(str), "site": [game.sites[site] for site in entries.sites]}
        for name, entries in (("patrols", park.visits), ("incidents", park.incidents))
    }
    posts = {"post": ["Center"], "x": [6100], "y": [6100], "teams": [1]}
    page = open_report(
        tab,
        execute_plan_request(
            PlanRequest(
                Scenario(game), posts=posts, range="24km", seed=0, roster="roster.csv", **logs, **KNOWN_PERSISTENCE
            )
        ),
    )
    page.add_style_tag(content="body > :not(.sheet) { display: none; } :root { font-family: 'DejaVu Sans'; }")
    printed = subprocess.run(
        ["pdftotext", "-layout", "-", "-"], input=page.pdf(prefer_css_page_size=True), capture_output=True, check=True
    ).stdout.decode()
    printed_sides = printed.split("\f")[:-1]
    assert len(printed_sides) > 1 and all("Team 1" in side for side in printed_sides)
    site_names = page.locator(".places .named").all_inner_texts()
    assert len(site_names) > 100
    assert all(re.search(rf"\b{number} +{name}\b", printed) for number, name in enumerate(site_names, 1))

    page.emulate_media(media="print")
    page.set_viewport_size({"width": 695, "height": 1000})  # A4 without its margins, in CSS pixels
    boxes = page.locator(".sheet :is(.stop, .post)").evaluate_all(
        "nodes => nodes.map(node => node.getBoundingClientRect())"
    )
    map_width = page.locator(".sheet .map").bounding_box()["width"]
    page.emulate_media(media="null")
    rectangles = [shapely.box(box["left"], box["top"], box["right"], box["bottom"]).buffer(-1) for box in boxes]
    assert len(rectangles) == len(site_names) + 1 and map_width > 600
    assert not any(first.intersects(second) for first, second in combinations(rectangles, 2)) and not page.errors
