"""The keys of `[web]` that concern the cache, and the options of `serve` that stand for them."""

import re
import time
import tomllib
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from whittlecdn.cli.serve_options import WebOptions
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.routing import PathPatterns
from whittlecdn.scheduling.scenario_file import format_scenario, parse_scenario

SITE = """
servers.m.upstream = "http://mirror.example"
files.all = { paths = "/*", servers = "m" }
[web]
"""


def site(keys=""):
    return parse_scenario(SITE + keys)


@pytest.mark.parametrize(
    ("pattern", "path", "matches"),
    [
        ("*.deb", "/pool/a/b.deb", True),
        ("/pool/*.deb", "/pool/a/b.deb", True),
        ("/pool/*.deb", "/pool/b.deb.asc", False),
        ("/pool/*", "/pool/", True),
        ("/pool/*", "/pool", False),
        ("/a*a", "/a", False),
        ("/big.iso", "/big.iso", True),
        ("/big.iso", "/big.iso2", False),
        ("/[ab]?", "/a1", False),
        ("/[ab]?*", "/[ab]?\n", True),
        ("*/e\u0301/*", "/a/\u00e9/b", True),
        ("*/\u00e9/*", "/a/e\u0301/b", True),
    ],
)
def test_only_a_star_is_special(pattern, path, matches):
    assert PathPatterns(["/other", pattern]).matches(path) == matches


@given(st.lists(st.text("ab/*", max_size=7), max_size=2), st.text("ab/", max_size=8))
def test_patterns_match_as_regular_expressions_do(patterns, path):
    expected = any(re.fullmatch(pattern.replace("*", ".*"), path) for pattern in patterns)
    assert PathPatterns(patterns).matches(path) == expected


def test_many_stars_take_no_time():
    started = time.process_time()
    assert not PathPatterns(["*a" * 1000 + "*b*"]).matches("/" + "a" * 4000)
    assert time.process_time() - started < 0.1


def test_immutable_and_its_other_name_are_merged():
    assert site('pool_by_length = "/a/*"').web.immutable == ("/a/*",)
    both = site('immutable = "*.deb"\npool_by_length = ["/a/*", "/b"]')
    assert both.web.immutable == ("*.deb", "/a/*", "/b")


@pytest.mark.parametrize(
    ("keys", "written"),
    [
        ('pool_by_length = "/a/*"', {"pool_by_length": ["/a/*"]}),
        ('immutable = "/a/*"', {"pool_by_length": ["/a/*"]}),
        ('immutable = ["/a/*", "*.deb"]', {"immutable": ["/a/*", "*.deb"]}),
        ("listings = true", {"listings": True}),
        ('cache_size = 0\nchecksums = "SUMS"', {"cache_size": 0, "checksums": "SUMS"}),
    ],
)
def test_no_newer_key_is_written_than_the_settings_need(keys, written):
    text = format_scenario(site(keys))
    assert tomllib.loads(text)["web"] == written
    assert parse_scenario(text) == site(keys)
    assert site(keys).fingerprint == site().fingerprint


@pytest.mark.parametrize(
    ("text", "size"),
    [('"10 GB"', 10**10), ('"500MB"', 5 * 10**8), ('"1.5GiB"', 3 << 29), ("0", 0), ("2e9", 2e9)],
)
def test_a_cache_size_is_whole_bytes(text, size):
    read = site(f"cache_size = {text}").web.cache_size
    assert (read, type(read)) == (size, int)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        *(
            (f"cache_size = {size}", "web.cache_size: must be 0, or from 1 kB")
            for size in ("-1", '"-5 GB"', "20", "0.5", "1e30", "inf", "nan", '"1e999 GB"')
        ),
        ("cache_size = true", "web.cache_size: must be a size"),
        ('cache_size = "10 MB/s"', "is a rate, but a size is needed"),
        ('checksums = ""', "web.checksums: '' is not the name of a file"),
        ('immutable = "pool/*"', "'pool/*' is not a path or pattern"),
        ("pool_by_length = 3", "valid string"),
    ],
)
def test_a_bad_key_names_its_cause(keys, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        site(keys)


def test_options_override_single_values_and_add_to_lists():
    scenario = site('cache_size = "1 GB"\nchecksums = "SUMS"\nimmutable = "/a/*"')
    options = WebOptions(cache_size="0", checksums=Path("other"), immutable=["*.deb"])
    web = options.added_to(scenario).web
    assert (web.cache_size, web.checksums) == (0, str(Path.cwd() / "other"))
    assert web.immutable == ("/a/*", "*.deb")


def test_other_options_leave_a_scenarios_values():
    web = WebOptions(listings=True).added_to(site('cache_size = 0\nchecksums = "SUMS"')).web
    assert (web.cache_size, web.checksums) == (0, "SUMS")
