"""What the commands that run a cluster share: how long they run, and what they print."""

import dataclasses
from typing import TYPE_CHECKING

from whittlecdn.cli import output
from whittlecdn.cli.record_options import RecordFlags
from whittlecdn.scheduling.errors import InputError, RunError
from whittlecdn.scheduling.policy_file import load_live_policy
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.stability import require_stable
from whittlecdn.scheduling.units import figure

if TYPE_CHECKING:
    from whittlecdn.agents.load.tally import LiveResult
    from whittlecdn.agents.runtime.cluster import Cluster

DEFAULT_WALL_SECONDS = 20
WATCHED_WALL_SECONDS = 300


def refuse_overload(scenario: Scenario, allow_overload: bool) -> None:
    try:
        if not allow_overload:
            require_stable(scenario)
    except InputError as error:
        raise InputError(f"{error}; pass --allow-overload to run it anyway") from None


def with_policy(cluster: "Cluster", scenario: Scenario, policy: str) -> "Cluster":
    """The same settings on that scenario, with the policy read anew for it."""
    loaded = load_live_policy(policy, scenario, cluster.log.warning)
    return dataclasses.replace(cluster, scenario=scenario, policy=loaded)


def warn_of_ignored_costs(scenario: Scenario, policy: str) -> None:
    """For a command that is about to serve real files."""
    if policy.lower() == "whittle" and scenario.has_unequal_costs:
        output.warn(
            "under whittle a busy file type outbids all others, whatever they cost; "
            "pass --policy sized to every queue and server to have servers weigh the costs"
        )


def warn_of_ignored_client_rates(scenario: Scenario) -> None:
    """For a command that is about to send modelled requests."""
    if scenario.limits_clients:
        output.warn("modelled requests ignore client_rate; `simulate` and `compare` follow it")


def report(
    result: "LiveResult", source: str, as_json: bool, record: RecordFlags, note: str | None = None
) -> None:
    """The summary comes first, so that a file that cannot be written does not lose it."""
    if as_json:
        output.print_json(result)
        for warning in result.warnings:
            output.warn(warning)
    else:
        headline = (
            f"{source} under {result.policy}: {figure(result.duration)} s "
            f"at speed-up {result.speedup:g}, seed {result.seed}"
        )
        output.print_result(result, headline, note)
    record.save(result)
    if result.failure:
        raise RunError(result.failure)
