"""Formatting of a patrol plan's quantities, shared by the terminal output and the HTML report."""

from datetime import date

import numpy as np

from leader.planning import IntervalEstimate, Plan

BASELINE_LABELS = {
    "as_before": "patrolling as before",
    "evenly": "patrolling evenly",
    "by_past_incidents": "by past incidents",
}


def list_labeled_estimates(plan: Plan) -> list[tuple[str, IntervalEstimate]]:
    """Return the labeled expected values of the plan and of each baseline."""
    return [
        ("this plan", plan.expected_value),
        *((BASELINE_LABELS[key], baseline.expected_value) for key, baseline in plan.baselines.items()),
    ]


def format_amount(value: float, digits: int = 3) -> str:
    """Format `value` with `digits` significant digits and thousands separators."""
    rounded = float(f"{value:.{digits}g}") + 0.0
    return f"{rounded:,.12g}" if 1e-4 <= abs(rounded) < 1e12 else f"{rounded:g}"


def format_month(month: str | np.datetime64) -> str:
    """Format a `YYYY-MM` month as, for example, `January 2025`."""
    return f"{date.fromisoformat(f'{month}-01'):%B %Y}"


def format_percent(fraction: float) -> str:
    """Format `fraction` as a percentage that is never rounded to 0% or 100%."""
    if 0 < fraction < 0.005:
        return "<1%"
    return ">99%" if 0.995 <= fraction < 1 - 1e-9 else f"{fraction:.0%}"


def format_count(number: float, noun: str) -> str:
    """Format `number` followed by the singular or plural of `noun`."""
    return f"1 {noun}" if number == 1 else f"{number:,.12g} {noun}s"


def join_phrases(phrases: list[str]) -> str:
    """Join `phrases` as `a, b and c`."""
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))


def format_length(meters: float) -> str:
    """Format a distance in m, or in km from 1,000 m up."""
    return f"{meters:,.0f} m" if meters < 1000 else f"{round(meters / 1000, 1):,g} km"
