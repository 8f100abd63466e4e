"""Deterministic simulation: a seed chooses a cluster and everything that goes wrong with it.

python -m tests.agents.chaos FIRST [LAST]    # replays a seed, or runs a range of them
"""

import sys
from collections import deque
from random import Random

from tests.agents.invariants import Invariants
from tests.support.virtual import VirtualNetwork
from whittlecdn.scheduling.order import Discipline, Order
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import bottleneck

STORM_S = 8.0
LONGEST_DELAY_S = 1.5
RECOVERY_S = 3.0
CALM_DELAY_S = 0.001
LIVE_POLICIES = [name for name, policy in POLICIES.items() if policy.runs_live]


def random_scenario(rng):
    servers = {f"s{j}": {"rate": rng.uniform(1, 3)} for j in range(rng.randint(1, 3))}
    files = {
        f"f{i}": {
            "arrival_rate": rng.uniform(0.2, 1),
            "cost": {"weight": rng.randint(1, 20), "power": rng.choice([1, 1, 2])},
            "servers": rng.sample(sorted(servers), rng.randint(1, len(servers))),
        }
        for i in range(rng.randint(1, 4))
    }
    scenario = Scenario(servers=servers, files=files)
    return scenario.scaled(rng.uniform(0.5, 1.2) / bottleneck(scenario).load)


class Chaos:
    def __init__(self, seed):
        self.rng = rng = Random(seed)
        scenario = random_scenario(rng)
        self.network = VirtualNetwork(
            scenario,
            rng.choice(["whittle"] * 6 + LIVE_POLICIES),
            speedup=1.0,
            discipline=Discipline.of(rng.choice(list(Order)), None, real=False),
            queue_limit=rng.choice([3, 1000]),
        )
        self.invariants = Invariants(self.network)
        self.loss, self.repeats, self.lateness = (rng.choice([0, 0.05, 0.3]) for _ in range(3))
        self.said = deque(maxlen=500)
        self.network.delays = self._delays
        self.network.on_publish.append(lambda *publication: self.said.append(publication))

        self.processes = [([], []) for _ in range(rng.randint(2, 4))]
        for role, names in enumerate([scenario.files, scenario.servers]):
            for name in names:
                rng.choice(self.processes)[role].append(name)
        self.processes = [process for process in self.processes if any(process)]
        self.nodes = {}

    def run(self):
        network, rng = self.network, self.rng
        for number in range(len(self.processes)):
            network.at(rng.uniform(0, 0.5), self._start, number)
        loads = [
            network.start_load(STORM_S + RECOVERY_S + 2, seed=seed)
            for seed in rng.sample(range(10**6), rng.choice([1, 1, 2]))
        ]
        faults = [self._restart, self._freeze, self._partition, self._crash_broker, self._haunt]
        for _ in range(rng.randint(0, 6)):
            start = rng.uniform(0.5, STORM_S)
            network.at(start, rng.choice(faults), rng.uniform(start, STORM_S))

        network.run_for(STORM_S + LONGEST_DELAY_S + RECOVERY_S)
        assert len(network.nodes) == len(self.processes) + len(loads), "a process gave up"
        for _ in range(5):
            network.run_until(lambda: network.in_flight == 0)
            self.invariants.check_settled()
            network.run_for(0.3)
        for load in loads:
            result = network.finish(load)
            assert result.failure is None
            assert result.requests_sent == result.requests_done + result.requests_refused

    def _delays(self, topic):
        rng = self.rng
        if self.network.now >= STORM_S:
            return [CALM_DELAY_S]
        copies = (rng.random() >= self.loss) + (rng.random() < self.repeats)
        return [
            rng.uniform(0, LONGEST_DELAY_S if rng.random() < self.lateness else 0.01)
            for _ in range(copies)
        ]

    def _start(self, number):
        skew = self.rng.uniform(-1e4, 1e4)
        self.nodes[number] = self.network.start(*self.processes[number], skew=skew)

    def _restart(self, until):
        if self.nodes:
            number = self.rng.choice(list(self.nodes))
            self.network.kill(self.nodes.pop(number), will=self.rng.random() < 0.5)
            self.network.at(until, self._start, number)

    def _freeze(self, until):
        node = self.rng.choice(self.network.nodes)
        node.frozen = True
        self.network.at(until, self.network.thaw, node)

    def _partition(self, until):
        node = self.rng.choice(self.network.nodes)
        node.cut_off = True
        self.network.at(until, setattr, node, "cut_off", False)

    def _crash_broker(self, until):
        self.network.crash_broker()
        self.network.at(until, setattr, self.network, "broker_up", True)

    def _haunt(self, until):
        """Old messages come back, whole or cut short."""
        for topic, payload in self.rng.sample(list(self.said), min(len(self.said), 20)):
            self.network.publish(topic, payload if self.rng.random() < 0.8 else payload[:30])


def run_seed(seed):
    try:
        Chaos(seed).run()
    except Exception as error:
        error.add_note(f"replay with: python -m tests.agents.chaos {seed}")
        raise


if __name__ == "__main__":
    seeds = range(int(sys.argv[1]), int(sys.argv[-1]) + 1)
    for seed in seeds:
        run_seed(seed)
    print(f"{len(seeds)} seeds passed")
