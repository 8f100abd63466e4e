"""Slips made in editing a scenario, such as one that `fit` wrote."""

import pytest

from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.scenario_file import parse_scenario


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("rate = 100 MB/s", r"line 2.* in 'rate = 100 MB/s'; a value with a unit needs quotes"),
        ("rate = 1.5GB/s", "a value with a unit needs quotes"),
        ("rate = 0,2", "takes a decimal point"),
        ("rate = “1 MB/s”", "the left double quotation mark there"),
        ("rate =\xa01", "the no-break space there"),
        ("[servers.zürich]", "u with diaeresis there can stand only within plain quotes"),
        ("rate: 1", r"in 'rate: 1'$"),
        ("rate =", r"in 'rate ='$"),
        ("rate = [", r"end of document\)$"),
    ],
)
def test_a_syntax_error_shows_its_line_and_the_cure(line, cause):
    with pytest.raises(InputError, match=cause):
        parse_scenario(f"[servers.s1]\n{line}\n")
