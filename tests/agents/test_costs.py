"""The real agents in virtual time, against known costs and against the simulator."""

import numpy as np
import pytest

from testkit.known_costs import KNOWN_COSTS
from tests.agents.chaos import LIVE_POLICIES
from tests.agents.invariants import Invariants
from tests.agents.test_chaos import largest_index
from tests.evaluation.traces import Listed
from tests.support.virtual import VirtualNetwork
from whittlecdn.agents.server import ServerAgent
from whittlecdn.evaluation import simulate
from whittlecdn.scheduling.order import Discipline, Order
from whittlecdn.scheduling.policies import POLICIES, Rule
from whittlecdn.scheduling.scenario_file import load_scenario
from whittlecdn.workload.generate import generate_scenario
from whittlecdn.workload.requests import Window, blocks_within
from whittlecdn.workload.synthetic import Synthetic

DURATION = 20_000
# Over 40 seeds, `corrected_cost` has a standard deviation of 0.8% to 1.7% on these networks.
TOLERANCE = 0.04


def run(scenario, policy, duration, warmup=None, **settings):
    network = VirtualNetwork(scenario, policy, **settings)
    network.start(queues=scenario.files, servers=scenario.servers)
    return network.finish(network.start_load(duration, warmup))


def luck(scenario):
    """How busy these very requests make one server of the total rate, over the M/M/1 mean."""
    blocks = blocks_within(Synthetic(scenario), Window(DURATION, 0), seed=1)
    times, _, sizes = map(np.concatenate, zip(*blocks, strict=True))
    capacity = sum(server.rate for server in scenario.servers.values())
    services = sizes / capacity
    walk = np.concatenate([[0], np.cumsum(services[:-1] - np.diff(times))])
    waits = walk - np.minimum.accumulate(walk)
    arrival_rate = scenario.total_arrival_rate()
    return (waits + services).sum() / DURATION / (arrival_rate / (capacity - arrival_rate))


def corrected_cost(name, policy):
    """A control variate takes the sampling error of a short run from 9% to about 1%."""
    scenario = load_scenario(name)
    return run(scenario, policy, DURATION, warmup=0).cost / luck(scenario)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["whittle", "max-weight"])
@pytest.mark.parametrize("name", ["pair", "trio", "w"])
def test_agents_reproduce_the_known_cost(name, policy):
    assert corrected_cost(name, policy) == pytest.approx(KNOWN_COSTS[name][policy], rel=TOLERANCE)


@pytest.mark.slow
def test_serving_the_largest_index_does_not(monkeypatch):
    """On `pair`, where that mistake costs least."""
    monkeypatch.setattr(ServerAgent, "_choose", largest_index)
    assert corrected_cost("pair", "whittle") > KNOWN_COSTS["pair"]["whittle"] * (1 + 2 * TOLERANCE)


@pytest.mark.parametrize(
    ("name", "policy", "order"),
    [
        *(
            (name, policy, Order.FIFO)
            for policy in LIVE_POLICIES
            for name in ("mixed", "w")
            if POLICIES[policy].rule is not Rule.RANDOM
        ),
        ("ring", "whittle", Order.FIFO),
        ("ring", "whittle", Order.SHORTEST),
        *((name, "sized", Order.SHORTEST) for name in ("trio", "ring", "mixed", "n-model")),
        ("mixed", "uniform-busy", Order.SHORTEST),
    ],
)
def test_agents_and_simulator_agree_on_the_same_requests(name, policy, order):
    scenario = load_scenario(name)
    duration = 500 / Synthetic(scenario).request_rate
    live = run(scenario, policy, duration, discipline=Discipline.of(order, None, real=False))
    simulated = simulate(scenario, policy, duration=duration, replications=1, order=order)
    for file, measures in live.files.items():
        figures = measures.model_dump(exclude={"mean_time_ci95", "p99_time_ci95"})
        assert figures == pytest.approx(simulated.files[file].model_dump(include=set(figures)))
    assert live.cost == pytest.approx(simulated.cost, rel=1e-6)


def test_agents_and_simulator_both_count_a_trace_to_its_end():
    scenario, trace = load_scenario("pair"), Listed([(1.0, 0, 2.0), (99.0, 1, 20.0)])
    network = VirtualNetwork(scenario)
    network.start(queues=scenario.files, servers=scenario.servers)
    live = network.finish(network.start_load(None, workload=trace))
    expected = (13 * 2 / 0.4 + 10 * 20 / 0.4) / trace.span
    assert (live.cost, simulate(scenario, workload=trace).cost) == pytest.approx([expected] * 2)


@pytest.mark.parametrize("policy", LIVE_POLICIES)
def test_no_server_overgrants_or_idles_beyond_message_delay(policy):
    network = VirtualNetwork(load_scenario("lopsided"), policy, speedup=100.0, delay=0.0002)
    invariants = Invariants(network)
    network.start_each_agent()
    load = network.start_load(400)
    network.run_for(0.2)
    while not load.finished:
        network.run_for(0.01)
        network.run_until(lambda: network.in_flight == 0)
        invariants.check_settled()
    result = load.result(network.now)
    assert result.requests_done == result.requests_sent > 100


def test_a_server_hears_only_of_its_own_file_types():
    network = VirtualNetwork(load_scenario("w"))
    nodes = network.start_each_agent()
    heard = set()
    network.on_deliver.append(lambda node, topic, _: node is nodes["s1"] and heard.add(topic))
    network.finish(network.start_load(100))
    assert {topic.split("/", 3)[3] for topic in heard if "/beat/" not in topic} == {
        "queue/index/f1",
        "queue/index/f2",
    }


@pytest.mark.parametrize(("few_filters", "filters"), [(False, 102), (True, 4)])
def test_a_shard_has_a_filter_for_each_topic_unless_the_broker_is_slow_at_them(
    few_filters, filters
):
    scenario = generate_scenario(200, 20, 2)
    network = VirtualNetwork(scenario, speedup=10.0, few_filters=few_filters)
    shards = [network.start(queues=list(scenario.files)[first::4]) for first in range(4)]
    network.start(servers=scenario.servers)
    assert [len(shard.host.subscriptions) for shard in shards] == [filters] * 4
    result = network.finish(network.start_load(10))
    done = sum(queue.transfer.ledger.done for shard in shards for queue in shard.agents)
    assert done == result.requests_done == result.requests_sent > 100


def test_a_slow_loop_is_reported_with_a_speedup_that_mends_it():
    scenario = load_scenario("pair")
    (warning,) = run(scenario, "whittle", 300, speedup=200.0, delay=0.002).warnings
    suggested = float(warning.partition("--speedup ")[2].split()[0])
    assert run(scenario, "whittle", 300, speedup=suggested, delay=0.002).warnings == []
