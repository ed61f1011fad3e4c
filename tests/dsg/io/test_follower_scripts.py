"""Resolution of a script's responses to names or indices."""

import pytest

from dsg.io.follower_scripts import parse_responses
from scenarios.names import NameIndex


@pytest.mark.parametrize(
    ("names", "responses", "expected"),
    [
        (["1", "2", "3"], ["0", "1", "2"], [0, 1, 2]),
        (["1", "2", "3"], ["1", "2", 2], [0, 1, 2]),
        (["01", "02", "03"], ["1", "2"], [0, 1]),
        (["a", "b"], ["b", "0"], [1, 0]),
    ],
)
def test_digits_are_all_names_or_all_indices(names, responses, expected):
    assert parse_responses(NameIndex(names), responses) == expected
