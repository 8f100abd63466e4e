"""Real processes that are stopped, or die, while clients use them."""

import contextlib
import http.client
import re
import signal
import time
from urllib.parse import urlsplit

import pytest

from testkit.downloads import ask, begin, checksum, connect, serve
from testkit.processes import Broker, Process, is_listening, wait_for
from tests.support.manual import page
from tests.support.site import MB, Clients, Site
from whittlecdn.delivery.contract.wire import HEALTH_TARGET


@pytest.fixture
def site(tmp_path, mosquitto):
    with contextlib.ExitStack() as stack:
        site = Site(tmp_path, stack, mosquitto.url)
        site.set_server("s1", 4 * MB)
        site.set_file_type("front", "/*", ["s1"])
        site.put("/small", 1000)
        site.put("/large", 12 * MB)
        site.write()
        yield site
        site.assert_no_errors()


def port_of(url):
    return urlsplit(url).port


@pytest.mark.parametrize("has_broker", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_whole_cluster_stopped_at_once_finishes_its_download(site, mosquitto, has_broker):
    site.start_all()
    if not has_broker:
        mosquitto.process.kill()
    with contextlib.closing(connect(site.url)) as idle, begin(site.url, "/large") as response:
        idle.request("GET", "/small")
        idle.getresponse().read()
        for process in site.running.values():
            process.popen.terminate()
        assert idle.sock.recv(1) == b""
        assert not is_listening(port_of(site.url))
        assert checksum(response.read()) == site.checksums["/large"]
    assert [process.wait() for process in site.running.values()] == [0, 0]


@pytest.mark.slow
@pytest.mark.parametrize("on_one_broker", [False, True])
def test_a_successor_of_serve_takes_the_port_during_the_drain(site, mosquitto, on_one_broker):
    site.put("/larger", 40 * MB)
    options = ["--scenario", site.path, *[f"--broker={mosquitto.url}"] * on_one_broker]
    with serve(*options) as (former, url), begin(url, "/larger") as response:
        former.popen.terminate()
        wait_for(lambda: not is_listening(port_of(url)), "the port to be free")
        with serve(*options, f"--port={port_of(url)}") as (successor, _):
            site.fetch("/small", url)
            assert former.popen.poll() is None
            assert checksum(response.read()) == site.checksums["/larger"]
            assert former.wait() == 0
            site.fetch("/small", url)
            assert '"error"' not in former.stderr + successor.stderr
            assert "process ended" not in former.stderr + successor.stderr


@pytest.mark.slow
def test_a_drain_finishes_a_forwarded_download_whose_queue_loses_to_a_flood(site):
    """Under the policy it would get a four-thousandth of the server, and be cut."""
    for name, cost in ("back", 1), ("third", 1000):
        site.set_file_type(name, f"/{name}/*", ["s1"])
        site.files[name]["cost"] = cost
    forwarded, flooded = site.put("/back/file", 8 * MB), site.put("/third/file", MB)
    site.write()
    site.start_all()
    front = site.running["front"]
    with Clients(site.urls["third"], site.checksums).running([flooded] * 4) as clients:
        clients.wait_for_more()
        with begin(site.url, forwarded) as response:
            front.popen.terminate()
            assert checksum(response.read()) == site.checksums[forwarded]
        assert front.wait() == 0
    assert not front.events("stopping with requests unfinished")


@pytest.mark.parametrize(
    ("drain_s", "signals"),
    [(0.5, ["SIGTERM"]), (3000, ["SIGTERM", "SIGTERM"]), (3000, ["SIGINT"])],
    ids=["time is up", "second signal", "Ctrl-C"],
)
def test_a_drain_has_an_end_and_a_cut_download_shows_it(site, drain_s, signals):
    site.set_server("s1", 10_000)
    site.write()
    site.start_all(f"--drain={drain_s}")
    queue = site.running["front"]
    with begin(site.url, "/large") as response:
        for name in signals:
            queue.signal(signal.Signals[name])
            if name == "SIGTERM":
                queue.wait_for_event("draining")
        assert queue.wait() == 0
        with pytest.raises((http.client.IncompleteRead, ConnectionError)):
            response.read()


def test_the_health_route_hides_no_file_and_is_not_logged(site):
    site.put("/index.html", 100)
    site.put("/?whittlecdn-health", 200)
    site.start_all(f"--access-log={site.home / 'log'}")
    assert ask(site.url, HEALTH_TARGET)[::2] == (200, b"ok\n")
    assert len(ask(site.url, "/%3Fwhittlecdn-health").body) == 200
    assert len(ask(site.url, "/").body) == 100
    wait_for(lambda: "GET / " in (site.home / "log").read_text(), "the line")
    assert (site.home / "log").read_text().count("\n") == 2


@contextlib.contextmanager
def haproxy(program, site):
    """The manual's configuration, with this test's addresses."""
    config = re.search(r"# haproxy.cfg\n(.*?)```", page("operating.md"), re.DOTALL)[1]
    places = {"127.0.0.1:8000": "spare", "east.example:8080": "front", "west.example:8080": "back"}
    for written, name in places.items():
        config = config.replace(written, urlsplit(site.urls[name]).netloc)
    (site.home / "haproxy.cfg").write_text(config)
    with Process([program, "-db", "-f", site.home / "haproxy.cfg"]):
        wait_for(lambda: is_listening(port_of(site.urls["spare"])), "HAProxy")
        yield site.urls["spare"]


@pytest.mark.slow
def test_clients_reach_the_survivor_through_the_manuals_haproxy(site, needs):
    site.start_all()
    other_port = port_of(site.urls["back"])
    standby = site.start("queue", "front", "--standby", f"--port={other_port}", key="standby")
    standby.wait_for_event("connected")
    with haproxy(needs("haproxy"), site) as url:
        site.fetch("/small", url)
        assert not is_listening(other_port)

        for count, fault in enumerate([signal.SIGSTOP, signal.SIGKILL], start=1):
            owner, began_at = site.running["front"], time.monotonic()
            owner.signal(fault)
            standby.wait_for_event("listening", count)
            print(f"{fault.name}: the standby listens after {time.monotonic() - began_at:.2f} s")
            if fault == signal.SIGSTOP:
                # A frozen process's kernel still accepts, until the proxy's checks have failed.
                wait_for(lambda: answers_soon(url), "the proxy to pass the frozen owner over")
                site.fetch("/small", url)
                owner.signal(signal.SIGCONT)
                standby.wait_for_event("stood down")
                wait_for(lambda: not is_listening(other_port), "the standby to stop listening")
            site.fetch("/small", url)

        # The owner comes back, and then hands over again, with no request lost.
        with Clients(url, site.checksums).running(["/small"]) as clients:
            owner = site.start("queue", "front")
            standby.wait_for_event("stood down", 2)
            clients.wait_for_more()
            owner.popen.terminate()
            assert owner.wait() == 0
            clients.wait_for_more()
    assert standby.popen.poll() is None


@pytest.mark.slow
def test_one_standby_takes_the_port_of_each_process_that_dies(site):
    site.set_file_type("back", "/back/*", ["s1"])
    site.write()
    site.start_all()
    standby = site.start("queue", "--standby", key="standby")
    standby.wait_for_event("connected")
    for count, name in enumerate(site.files, start=1):
        site.running[name].kill()
        standby.wait_for_event("listening", count)
        site.fetch("/small", site.urls[name])
        assert [line["queues"] for line in standby.events("took over")] == [*site.files][:count]
    assert not standby.events("waiting for the port")


@pytest.mark.slow
def test_a_standby_says_that_a_frozen_owner_holds_the_port_and_takes_it_once_it_can(site):
    site.start_all()
    standby = site.start("queue", "--standby", key="standby")
    standby.wait_for_event("connected")
    site.running["front"].signal(signal.SIGSTOP)
    standby.wait_for_event("waiting for the port")
    site.running["front"].kill()
    standby.wait_for_event("listening")
    site.fetch("/small")
    assert len(standby.events("waiting for the port")) == 1


def answers_soon(url):
    with contextlib.suppress(OSError), contextlib.closing(connect(url)) as connection:
        connection.timeout = 0.5
        for _ in range(4):
            connection.request("GET", "/small")
            connection.getresponse().read()
        return True
    return False


@pytest.mark.slow
def test_files_are_served_before_the_broker_has_ever_answered(site, needs):
    needs("mosquitto")
    with Broker() as broker:
        broker.process.kill()
        options = "--scenario", site.path, f"--broker={broker.url}", "--start-without-broker"
        with serve(*options) as (process, url):
            time.sleep(4)  # Past the time in which a first contact must otherwise succeed.
            site.fetch("/large", url)
            broker.start()
            process.wait_for_event("connected", 2)
            site.fetch("/small", url)
