"""Array type aliases, grouping of rows, and validation of user-supplied arrays."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from scenarios import limits
from scenarios.errors import InputError, warn_input

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

Days = NDArray[np.datetime64]
ONE_DAY = np.timedelta64(1, "D")


def find_unique_rows(tables: Floats) -> tuple[Ints, Ints]:
    """Group the identical entries of `tables` (N, …), in order of first occurrence.

    Returns:
        The first index of each group, shape (groups,), and the group of each entry, shape (N,).
    """
    group_by_table: dict[bytes, int] = {}
    groups = np.array([group_by_table.setdefault(table.tobytes(), len(group_by_table)) for table in tables])
    return np.unique(groups, return_index=True)[1], groups


def validate_numbers(values: ArrayLike, description: str) -> Floats:
    """Copy `values` to a C-contiguous array of finite floats, or raise an InputError that names `description`."""
    try:
        numbers = np.array(values, dtype=float, order="C")
    except TypeError, ValueError, OverflowError:
        raise InputError(f"{description} must be numbers, in rows of equal length") from None
    if not (np.abs(numbers) <= limits.MAX_MAGNITUDE).all():
        raise InputError(f"{description} must be finite numbers, no larger than {limits.MAX_MAGNITUDE:g}")
    return numbers


def compute_rounding_tolerance(term_count: ArrayLike) -> Floats:
    """Return the tolerated deviation from 1 of a sum of `term_count` probabilities rounded to two decimals."""
    tolerance: Floats = np.clip(0.005 * np.asarray(term_count), 0.01, 0.03) + 1e-9
    return tolerance


def normalize_distribution(values: ArrayLike, description: str) -> Floats:
    """Return the probabilities `values`, rescaled if rounding changed their sum, or raise InputError."""
    probabilities = validate_numbers(values, description)
    if (probabilities < 0).any():
        raise InputError(f"{description}: {probabilities.min():g} is not a probability")
    total = float(probabilities.sum())
    if abs(total - 1) > compute_rounding_tolerance(np.count_nonzero(probabilities)):
        raise InputError(f"{description}: probabilities sum to {total:.6g}; make them sum to 1")
    if abs(total - 1) > 1e-5:
        warn_input(f"{description}: probabilities sum to {total:.6g} and were normalized")
    return probabilities / total if abs(total - 1) > 1e-12 else probabilities
