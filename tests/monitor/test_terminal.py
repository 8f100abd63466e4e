import io

import pytest
from rich.console import Console

from tests.monitor.watched import WITH_MARKUP, Watched
from whittlecdn.monitor.terminal_view import render
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.workload.generate import generate_scenario


def screen(network, width=80, height=24):
    console = Console(file=io.StringIO(), width=width, markup=False)
    console.print(render("demo", network.snapshot(), network.monitor.journal.latest(), height))
    return console.file.getvalue().splitlines()


def row(lines, name):
    return next(line for line in lines if line.startswith(f"{name} "))


def test_it_shows_choices_and_who_is_down_and_names_as_text():
    network = Watched(WITH_MARKUP)
    nodes = network.start_everything()
    network.start_load(1000)
    network.run_for(3)
    network.kill(nodes["s1"])
    network.run_for(0.1)
    network.run_until(lambda: "f2" in network.monitor.servers["s2"].grants)
    lines = screen(network, width=120, height=60)

    assert lines[0].startswith("demo under whittle, speed-up 100")
    assert lines[1] == "1 DOWN: server-s1"
    assert "DOWN" in row(lines, "s1")
    assert "▶f2 −∞" in row(lines, "s2")
    assert f"{network.snapshot().done} done" in row(lines, "requests")
    assert any('"alert(1)">[bold]' in line for line in lines)


@pytest.mark.parametrize("height", [24, 50])
def test_a_large_cluster_fits_the_screen(height):
    network = Watched(generate_scenario(200, 40, 2), speedup=2.0)
    network.start_in_one_process()
    network.start_monitor()
    network.start_load(100)
    network.run_for(2)
    lines = screen(network, height=height)
    assert height - 2 <= len(lines) <= height
    assert "/200)" in row(lines, "file type")


def test_long_names_keep_the_end_that_tells_them_apart():
    servers = {f"edge-frankfurt-am-main-{number}": {"rate": 1} for number in ("01", "02")}
    files = {"f": {"arrival_rate": 1, "servers": list(servers)}}
    network = Watched(Scenario.model_validate({"servers": servers, "files": files}))
    network.start_everything()
    assert row(screen(network), "f").split()[-2:] == ["edge-f…-01", "edge-f…-02"]


def test_without_a_broker_no_agent_is_called_down():
    network = Watched()
    network.start_everything()
    network.crash_broker()
    text = "\n".join(screen(network))
    assert "No contact with the broker" in text
    assert "DOWN" not in text


def test_eighty_columns_keep_the_newest_cost_in_view():
    network = Watched(speedup=1.0)
    network.start_everything()
    network.run_for(60)
    assert row(screen(network), "cost").rstrip().endswith("▁" * 30)
