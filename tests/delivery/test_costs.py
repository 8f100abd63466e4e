"""Costs decide who is served, with real files and real processes."""

import pytest
from typer.testing import CliRunner

from testkit.downloads import ask, begin, checksum, free_urls, serve, write_file
from testkit.processes import Process, wait_for
from whittlecdn.cli.main import app

KB = 1000
WARNING = "under whittle a busy file type outbids all others"


@pytest.fixture
def site(tmp_path):
    urls = free_urls(["s1", "s2"])
    (tmp_path / "site.toml").write_text(f"""
        servers.s1 = {{ rate = "1 MB/s", url = "{urls["s1"]}", directory = "." }}
        servers.s2 = {{ rate = "1 MB/s", url = "{urls["s2"]}", directory = "." }}
        files.bulk = {{ paths = "/bulk", servers = ["s1", "s2"] }}
        files.urgent = {{ paths = "/urgent", servers = ["s1", "s2"], cost = 1000 }}
    """)
    return tmp_path / "site.toml"


def test_by_default_an_urgent_file_overtakes_a_crowd_of_smaller_ones(site, needs):
    write_file(site.parent / "bulk", 500 * KB)
    urgent = write_file(site.parent / "urgent", 2000 * KB)
    options = f"--scenario={site}", "--log-level=debug", "--access-log=-"
    with serve(site.parent, *options) as (process, url):
        crowd = [needs("curl"), "-s", "--parallel", "--parallel-immediate", f"{url}/bulk?[1-50]"]
        with Process([*crowd, "--output", site.parent / "got#1"]):
            wait_for(lambda: process.stderr.count("arrived") == 50, "the crowd")
            with begin(url, "/urgent") as response:
                before = process.stdout.count("GET /bulk")
                assert checksum(response.read()) == checksum(urgent)
            # An equal share between the queues would let four through, and `whittle` all fifty.
            assert process.stdout.count("GET /bulk") - before <= 2
        log, published = process.stderr, process.events("published index")
    first_bid = next(line for line in published if line["agent"] == "queue-urgent")
    assert response.headers["Whittlecdn-Policy"] == "sized"
    assert first_bid["index"]["s1"] == pytest.approx(-1000 / (first_bid["left"] / 1e6))
    assert WARNING not in log


def test_serving_unequal_costs_under_whittle_warns_once(site):
    with serve(site.parent, f"--scenario={site}", "--policy=whittle") as (process, url):
        assert ask(url, "/bulk").status == 404
        assert process.stderr.count(WARNING) == 1


@pytest.mark.parametrize(("policy", "warnings"), [("whittle", 1), ("sized", 0)])
def test_queue_server_and_compose_warn_of_it_too(site, policy, warnings):
    stop_early = "--broker=none://"
    for command, *options in ("queue", stop_early), ("server", stop_early), ("compose",):
        done = CliRunner().invoke(app, [command, str(site), f"--policy={policy}", *options])
        assert done.stderr.count(WARNING) == warnings
