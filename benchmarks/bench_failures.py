"""How soon a fault is noticed and service resumes, and that a busy machine raises no alarm."""

import contextlib
import os
import signal
import sys
import time
from datetime import datetime

from benchmarks.figures import Figure
from benchmarks.live import LiveCluster, large_scenario
from testkit.processes import Process, wait_for
from whittlecdn.agents.defaults import DEFAULT_LEASE_S

PROMISE_S = 3
OUTAGE_S = 4
BUSY_S = 30
BUSY_LOOPS = 4 * os.cpu_count()
ALARMS = "peers lost", "lost the broker"


def first(process, events, since):
    """The time of the first of these events that the process logs after `since`."""

    def times():
        lines = (line for line in process.events() if line["event"] in events)
        stamps = (datetime.fromisoformat(line["time"]).timestamp() for line in lines)
        return [stamp for stamp in stamps if stamp >= since]

    return wait_for(times, " or ".join(events))[0]


def outage(cluster, role, number):
    """Seconds to notice the signal, and then from the repair to a departure."""
    victim = cluster.broker.process if role == "broker" else getattr(cluster, f"{role}s")
    witness = cluster.servers if role == "queue" else cluster.queues
    struck_at = time.time()
    victim.signal(number)
    noticed_s = first(witness, ALARMS, struck_at) - struck_at
    time.sleep(OUTAGE_S - noticed_s)
    repaired_at = time.time()
    if number == signal.SIGSTOP:
        victim.signal(signal.SIGCONT)
    elif role == "broker":
        cluster.broker.start()
    else:
        setattr(cluster, f"{role}s", cluster.start(role))
    rejoined_at = first(cluster.queues, ["peers joined"], repaired_at)
    return noticed_s, first(cluster.queues, ["departed"], rejoined_at) - repaired_at


def false_alarms():
    with LiveCluster.at_rate(large_scenario(1000), 200) as cluster, contextlib.ExitStack() as loops:
        load = cluster.start_load(BUSY_S + 10)
        for _ in range(BUSY_LOOPS):
            loops.enter_context(Process([sys.executable, "-c", "while True: pass"]))
        time.sleep(BUSY_S)
        processes = cluster.queues, cluster.servers, load
        return sum(len(process.events(alarm)) for process in processes for alarm in ALARMS)


def measure():
    faults = [
        (role, number)
        for role in ("server", "queue", "broker")
        for number in (signal.SIGKILL, signal.SIGSTOP)
    ]
    with LiveCluster.at_rate(large_scenario(30), 10, log_level="debug") as cluster:
        cluster.start_load(300)
        for role, number in [*faults, ("server", signal.SIGTERM)]:
            time.sleep(1)
            noticed_s, resumed_s = outage(cluster, role, number)
            yield Figure(
                f"{number.name} of a {role}: noticed, and resumed after the repair",
                f"{noticed_s:.2f} s, {resumed_s:.2f} s",
                f"the lease: {DEFAULT_LEASE_S:g} s",
                f"each within {PROMISE_S} s",
                met=max(noticed_s, resumed_s) <= PROMISE_S,
            )
    alarms = false_alarms()
    yield Figure(
        f"false alarms in {BUSY_S} s beside {BUSY_LOOPS} busy processes",
        str(alarms),
        target="none",
        met=alarms == 0,
    )
