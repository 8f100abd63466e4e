"""The simulator's speed beside SimPy's and Ciw's, its scaling, and the honesty of its intervals.

All three simulate ten M/M/1 queues at load 0.85; an event is an arrival or a departure. Each is
timed in CPU seconds of one replication, so on one core, and the best of three is kept. Ours
includes drawing the requests and everything that `simulate` measures.

Scaling uses rings in which each file type is on two servers and each server holds two. The time
per event is the slope between a short and a long run, which leaves out building the index tables.
"""

import random
import time

from benchmarks.figures import Figure, UnavailableError
from testkit.known_costs import SIMULATED_RING
from testkit.networks import ring_of
from whittlecdn.evaluation import simulate, solve

QUEUES, LOAD = 10, 0.85
SEEDS = 400


def timed(run):
    """CPU seconds, and the events that `run` reports."""
    started = time.process_time()
    events = run()
    return time.process_time() - started, events


def speed(run):
    return max(events / seconds for seconds, events in (timed(run) for _ in range(3)))


def ours(scenario, requests):
    duration = requests / (len(scenario.files) * LOAD)
    return simulate(scenario, duration=duration, replications=1).events


def with_simpy(simpy):
    rng, env, events = random.Random(1), simpy.Environment(), 0

    def request(server):
        nonlocal events
        with server.request() as turn:
            yield turn
            yield env.timeout(rng.expovariate(1))
        events += 2

    def source(server):
        while True:
            yield env.timeout(rng.expovariate(LOAD))
            env.process(request(server))

    for _ in range(QUEUES):
        env.process(source(simpy.Resource(env)))
    env.run(until=10_000)
    return events


def with_ciw(ciw):
    ciw.seed(1)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD) for _ in range(QUEUES)],
        service_distributions=[ciw.dists.Exponential(1) for _ in range(QUEUES)],
        number_of_servers=[1] * QUEUES,
        routing=[[0.0] * QUEUES for _ in range(QUEUES)],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(2_000)
    return 2 * len(simulation.nodes[-1].all_individuals)


def nanoseconds_per_event(file_types):
    scenario = ring_of(file_types, replicas=2, load=LOAD)
    (short, few), (long, many) = (
        min(timed(lambda n=requests: ours(scenario, n)) for _ in range(2))
        for requests in (500_000, 8_000_000)
    )
    return (long - short) / (many - few) * 1e9


def coverage():
    exact = solve("trio").cost
    runs = (simulate("trio", duration=50_000, seed=seed) for seed in range(SEEDS))
    return sum(abs(run.cost - exact) <= run.ci95 for run in runs) / SEEDS


def measure():
    try:
        import ciw
        import simpy
    except ImportError as error:
        raise UnavailableError(f"{error.name} is not installed") from None

    separate = ring_of(QUEUES, replicas=1, load=LOAD)
    ours(separate, 100)  # Compiles.
    own = speed(lambda: ours(separate, 5_000_000))
    by_simpy, by_ciw = speed(lambda: with_simpy(simpy)), speed(lambda: with_ciw(ciw))
    for name, other, least in (("SimPy", by_simpy, 40), ("Ciw", by_ciw, None)):
        yield Figure(
            f"events per second, beside {name}",
            f"{own / 1e6:.1f}M ({own / other:.0f}×)",
            f"{other / 1e6:.3f}M",
            f"≥ {least}×" if least else "",
            least and own / other >= least,
        )

    small, large = nanoseconds_per_event(10), nanoseconds_per_event(10_000)
    yield Figure(
        "time per event, 10,000 file types beside 10",
        f"{large:.0f} ns ({large / small:.2f}×)",
        f"{small:.0f} ns",
        "≤ 4×",
        large <= 4 * small,
    )

    for policy, (known, known_ci95) in SIMULATED_RING.items():
        run = simulate("ring", policy, duration=1_000_000)
        yield Figure(
            f"cost of `{policy}` on `ring`",
            f"{run.cost:.1f} ± {run.ci95:.1f}",
            f"{known} ± {known_ci95}",
            "the intervals overlap",
            abs(run.cost - known) <= run.ci95 + known_ci95,
        )

    covered = coverage()
    what = f"intervals that cover the exact cost of `trio`, over {SEEDS} seeds"
    yield Figure(what, f"{covered:.1%}", "95%", "92–98%", 0.92 <= covered <= 0.98)
