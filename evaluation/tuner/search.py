"""Tuning by simulation: an evolution strategy with common random numbers.

Each trial runs two opposite perturbations of a `Family`'s weights on the same short stretch of
requests, so that most of the noise cancels, and steps towards the cheaper.
"""

import math

import numpy as np

from whittlecdn.evaluation.inputs import Progress
from whittlecdn.evaluation.parallel import on_all_cores
from whittlecdn.evaluation.simulator.model import Model
from whittlecdn.evaluation.simulator.replication import Replication
from whittlecdn.evaluation.tuner.budget import Budget
from whittlecdn.evaluation.tuner.family import family_of
from whittlecdn.evaluation.tuner.runs import run_length
from whittlecdn.evaluation.tuner.tables import tables_of, tail_weights
from whittlecdn.scheduling.arrays import Floats
from whittlecdn.scheduling.order import Discipline
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.tuned import TunedTables
from whittlecdn.workload.requests import Block, Window, blocks_within
from whittlecdn.workload.synthetic import Synthetic

_TRIALS_PER_ROUND = 8
_PERTURBATION = 0.2
_TRAVEL = 0.5
"""How far noise alone would carry a weight over the whole search."""
_LARGEST_STEP = 0.03
_FEWEST_ROUNDS = 20
# Far above any replication that `simulate` runs, so that validation never sees these requests.
_FIRST_STREAM = 2**32


def search_tables(
    scenario: Scenario, discipline: Discipline, seed: int, budget: Budget, progress: Progress
) -> TunedTables:
    """Tables for the scenario's mean traffic, without its cycle and crowds."""
    steady = Scenario(servers=scenario.servers, files=scenario.files)
    workload = Synthetic(steady)
    all_rounds = budget.searched_requests / (2 * _TRIALS_PER_ROUND)
    stretch = run_length(steady, most=all_rounds / _FEWEST_ROUNDS)
    window = Window(stretch / workload.request_rate, 0)
    rounds = max(1, round(all_rounds / stretch))
    step = min(_TRAVEL / math.sqrt(rounds * _TRIALS_PER_ROUND), _LARGEST_STEP)

    model = Model(steady, POLICIES["max-weight"], discipline)
    with budget.paused():  # On first use, this compiles the simulator.
        Replication(model).run_until(0)
    pilot = _run(model, list(blocks_within(workload, window, seed, _FIRST_STREAM)), timed=True)
    family = family_of(steady, pilot.state.queues["total_time"] / window.duration)

    def trial(job: tuple[int, Floats, Floats]) -> float:
        stream, centre, direction = job
        blocks = list(blocks_within(workload, window, seed, _FIRST_STREAM + stream))
        ahead, behind = (
            _run(family.model(model, centre + sign * _PERTURBATION * direction), blocks)
            .accrued_costs(window.duration)
            .sum()
            for sign in (1, -1)
        )
        return float((behind - ahead) / (abs(behind) + abs(ahead)))

    rng = np.random.default_rng(seed)
    point = average = np.zeros(family.size)
    spread = 0.0
    for number in range(1, rounds + 1):
        if not budget.in_time():
            break
        directions = rng.standard_normal((_TRIALS_PER_ROUND, family.size))
        jobs = [(number * _TRIALS_PER_ROUND + k, point, d) for k, d in enumerate(directions)]
        gains = np.nan_to_num(list(on_all_cores(trial, jobs)))
        spread += (np.mean(gains**2) - spread) / min(number, 5)
        if spread:
            point = point + step * np.einsum("t,tw->w", gains / math.sqrt(spread), directions)
        # An average that favours recent rounds smooths away the last steps' noise.
        average = average + (point - average) * 5 / (number + 4)
        progress(number / rounds)
    rows = zip(family.urgencies(average), family.table_lengths, strict=True)
    return tables_of(scenario, (row[:length] for row, length in rows), tail_weights(scenario))


def _run(model: Model, blocks: list[Block], timed: bool = False) -> Replication:
    run = Replication(model, 0.0 if timed else math.inf)
    for block in blocks:
        if len(block.times):
            run.feed(block)
            run.run_until(block.times[-1])
    return run
