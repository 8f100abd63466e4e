"""A comparison in two or three sentences: what to run, what it gains, and for which clients."""

from collections.abc import Mapping, Sequence

from whittlecdn.evaluation.client_speeds import ClientSpeed, top_speed
from whittlecdn.evaluation.ranking import Entry
from whittlecdn.evaluation.simulation import Experiment
from whittlecdn.scheduling.tuned import TUNED
from whittlecdn.scheduling.units import figure, format_rate

_TIE = 1e-6
_WORTHWHILE = 0.05
"""A smaller saving than this does not justify replacing a load balancer."""


def recommended(entries: Mapping[str, Entry]) -> str | None:
    """The cheapest policy that runs live. `sized` wins a tie, as it needs nothing to be known."""
    costs = {
        name: entry.cost
        for name, entry in entries.items()
        if entry.cost is not None and entry.policy.runs_live
    }
    least = min(costs.values(), default=0)
    tied = (name for name, cost in costs.items() if cost <= least + _TIE * abs(least))
    return min(tied, key=lambda name: name != "sized", default=None)


def verdict(
    experiment: Experiment,
    entries: Mapping[str, Entry],
    balancer: Entry | None,
    speeds: Sequence[ClientSpeed],
) -> str:
    """`balancer` is the entry of least connections; None or unstable if it cannot keep up."""
    name = recommended(entries)
    if name is None:
        return "None of these policies both runs live and keeps up."
    best = entries[name]
    if best.mean_time is None:
        return "No request arrived, so there is nothing to choose between the policies."
    choice = f"{name} with the order {experiment.discipline.order}"
    if name == TUNED:
        choice += " (the tune command writes its tables)"
    clients = _clients(experiment, speeds)
    takes = f"The mean download takes {figure(best.mean_time, 3)} s"

    if not (balancer and balancer.cost and balancer.mean_time):
        return f"Run {choice}. {takes}, and a load balancer does not keep up at all. {clients}"
    assert best.cost is not None
    cost_ratio, time_ratio = best.cost / balancer.cost, best.mean_time / balancer.mean_time
    advice = f"Run {choice}."
    if cost_ratio > 1 - _WORTHWHILE:
        advice = (
            f"A load balancer will do, as the best live policy here, {choice}, "
            f"does not save {_WORTHWHILE:.0%} of its cost."
        )
    gain = (
        f"{takes}, which is {_change(time_ratio)} than the {figure(balancer.mean_time, 3)} s "
        "behind a load balancer (least connections)"
    )
    if len({file.cost for file in experiment.scenario.files.values()}) > 1:
        gain += f", and the cost is {_change(cost_ratio)}"
    return f"{advice} {gain}. {clients}"


def _clients(experiment: Experiment, speeds: Sequence[ClientSpeed]) -> str:
    scenario = experiment.scenario

    def shown(rate: float) -> str:
        """A scenario does not record its units, but no real server sends under 1 kB/s."""
        in_bytes = experiment.replay or scenario.median_rate >= 1000
        return format_rate(rate) if in_bytes else f"a rate of {figure(rate, 3)}"

    rates = {file.client_rate for file in scenario.files.values()}
    if len(rates) > 1:
        return "That is for the client rates in the scenario."
    if rate := rates.pop():
        in_servers = figure(rate / scenario.median_rate, 2)
        return f"That is for clients that take {shown(rate)}, or {in_servers} × a server."
    fastest = f"That is for clients that can take {shown(top_speed(scenario))}"
    slower = [
        f"at {shown(speed.client_rate)} it is {_change(speed.ratio)}"
        for speed in speeds
        if speed.client_rate and speed.in_servers in {1, 0.25}
    ]
    if not slower:
        return f"{fastest}; slower ones gain less, and --client-rate tells how much."
    return f"{fastest}; {', and '.join(slower)}."


def _change(ratio: float) -> str:
    if abs(ratio - 1) < 0.005:
        return "no less"
    return f"{1 - ratio:.0%} less" if ratio < 1 else f"{ratio - 1:,.0%} more"
