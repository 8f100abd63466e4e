"""Networks that the benchmarks and tests of evaluation make up, each from a seed."""

import numpy as np

from whittlecdn.scheduling.scenario import Scenario


def network(server_rates, files, load=None):
    """`files` are a scenario's tables, with servers by number. `load` scales the arrivals to it."""
    scenario = Scenario(
        servers={f"s{j}": {"rate": float(rate)} for j, rate in enumerate(server_rates)},
        files={
            f"f{i}": file | {"servers": [f"s{j}" for j in file["servers"]]}
            for i, file in enumerate(files)
        },
    )
    return scenario if load is None else scenario.at_load(load)


def two_speeds():
    """Small files can crowd large ones off their only server, while their other one is idle."""
    small = {"arrival_rate": 15, "mean_size": 0.1, "servers": [0, 1]}
    return network([4, 1], [small, {"arrival_rate": 0.3, "mean_size": 10, "servers": [0]}])


def ring_of(size, replicas, load):
    """Equal file types and servers; with one replica, `size` separate M/M/1 queues."""
    stored = [[(i + k) % size for k in range(replicas)] for i in range(size)]
    return network([1] * size, [{"arrival_rate": load, "servers": on} for on in stored])


def small_random(seed):
    """2–3 file types that compete for 2–3 servers, with mixed sizes, costs and replica counts."""
    rng = np.random.default_rng(seed)
    file_count, server_count = rng.integers(2, 4, size=2)
    while True:
        stored = [
            rng.choice(server_count, rng.integers(1, server_count + 1), replace=False).tolist()
            for _ in range(file_count)
        ]
        sharers = np.bincount(np.concatenate(stored), minlength=server_count)
        if sharers.min() > 0 and all(sharers[on].max() > 1 for on in stored):
            break
    files = []
    for on in stored:
        size = 2 ** rng.uniform(-1.5, 1.5)
        cost = {"weight": rng.uniform(1, 20), "power": float(rng.choice([1, 1, 1.5, 2]))}
        work = rng.uniform(0.3, 1)
        files.append({"arrival_rate": work / size, "mean_size": size, "cost": cost, "servers": on})
    return network(rng.uniform(0.5, 2, server_count), files, load=rng.uniform(0.5, 0.85))


def large_random(seed, load, sizes="exponential"):
    """3–12 file types on 2–8 unequal servers, with 1–3 replicas and mixed sizes and costs."""
    rng = np.random.default_rng(seed)
    server_count, files = int(rng.integers(2, 9)), []
    for _ in range(rng.integers(3, 13)):
        on = rng.choice(server_count, rng.integers(1, min(server_count, 3) + 1), replace=False)
        size, cost = 2 ** rng.uniform(-2, 2), rng.uniform(1, 20)
        work = rng.uniform(0.2, 1) * len(on)
        traffic = {"arrival_rate": work / size, "mean_size": size, "sizes": sizes}
        files.append(traffic | {"cost": cost, "servers": on})
    return network(rng.uniform(0.5, 2, server_count), files, load)


def widely_spread(seed, load, sizes="exponential"):
    """As `large_random`, but rates spread over 25 to 1, and mean sizes over 100 to 1."""
    rng = np.random.default_rng([seed, 1])
    rates, files = 5 ** rng.uniform(-1, 1, rng.integers(2, 9)), []
    for _ in range(rng.integers(3, 13)):
        on = rng.choice(len(rates), rng.integers(1, min(len(rates), 3) + 1), replace=False)
        size, cost = 10 ** rng.uniform(-1, 1), rng.uniform(1, 20)
        work = rng.uniform(0.2, 1) * rates[on].sum()
        traffic = {"arrival_rate": work / size, "mean_size": size, "sizes": sizes}
        files.append(traffic | {"cost": cost, "servers": on})
    return network(rates, files, load)


def zipf(file_count=200, server_count=20, load=0.8, size_spread=0.0, seed=0):
    """Popularity falls as 1/rank^0.8. Each file type has two replicas, the most popular more.

    A replica goes to one of the servers with least work so far. Mean sizes are lognormal,
    with `size_spread` as the deviation of their logarithm.
    """
    rng = np.random.default_rng(seed)
    rates = np.arange(1, file_count + 1) ** -0.8
    sizes = rng.lognormal(0, size_spread, file_count)
    shares = rates * sizes / (rates @ sizes) * server_count
    work, files = np.zeros(server_count), []
    for file in np.argsort(-shares):
        count = max(2, int(np.ceil(2 * shares[file])))
        on = rng.choice(np.argsort(work, kind="stable")[: count + 1], count, replace=False)
        work[on] += shares[file] / count
        files.append({"arrival_rate": rates[file], "mean_size": sizes[file], "servers": on})
    return network([1] * server_count, files, load)
