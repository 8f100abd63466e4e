"""A quick sweep for a comparison's report: the same policies under lighter and heavier traffic."""

from contextlib import suppress
from dataclasses import replace

from whittlecdn.evaluation.inputs import Progress
from whittlecdn.evaluation.simulation import Experiment
from whittlecdn.evaluation.sweeps.grid import Setting
from whittlecdn.evaluation.sweeps.series import SweepRow
from whittlecdn.scheduling.errors import RunError
from whittlecdn.scheduling.policies import Policy

_LOADS = [0.3, 0.5, 0.6, 0.7, 0.8, 0.87, 0.93]
_TRACE_FACTORS = [0.4, 0.6, 0.8, 1.0, 1.15, 1.3]
_MOST_REPLICATIONS = 2


def by_load(
    base: Experiment, own_load: float, policies: dict[str, Policy], progress: Progress
) -> list[SweepRow]:
    """No run is lengthened or probed, so a policy that falls behind is too short to tell."""
    # A trace's bursts fill the queues at a mean load far under 1.
    loads = [own_load * factor for factor in _TRACE_FACTORS] if base.replay else _LOADS
    base = base.refitted()  # It may have been lengthened.
    rows = []
    for number, load in enumerate(loads, start=1):
        setting = Setting(load=load)
        experiment = _brief(setting.applied_to(base), more_traffic=max(load / own_load, 1))
        for name, policy in policies.items():
            with suppress(RunError):
                rows.append(SweepRow.of(name, setting, experiment, experiment.run(policy)))
        progress(number / len(loads))
    return rows


def _brief(experiment: Experiment, more_traffic: float) -> Experiment:
    """With no more requests than two of the comparison's replications."""
    replications, window = min(experiment.replications, _MOST_REPLICATIONS), experiment.window
    if experiment.replay:
        return replace(experiment, replications=1)
    duration, warmup = window.duration / more_traffic, window.warmup / more_traffic
    if experiment.steady:  # The batches of one long run give a narrower interval than two runs.
        duration, replications = duration * replications, 1
    window = replace(window, duration=duration, warmup=warmup)
    return replace(experiment, window=window, replications=replications)
