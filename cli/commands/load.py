import dataclasses
import secrets
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from whittlecdn.agents.runtime.reloader import Reloader
from whittlecdn.cli import output
from whittlecdn.cli.cluster_options import (
    FILES,
    ModelledOption,
    SpeedupOption,
    WatchOption,
    with_deployment,
)
from whittlecdn.cli.options import (
    LIVE,
    MAX_SEED,
    AllowOverloadOption,
    ClientRateOption,
    DurationOption,
    JsonOption,
    ScenarioArgument,
    WarmupOption,
    within,
)
from whittlecdn.cli.record_options import RecordFlags, with_records
from whittlecdn.cli.traces import FieldOption, TraceOption, workload_for
from whittlecdn.deploy.deployment import Deployment
from whittlecdn.scheduling.errors import InputError, listed, unknown

if TYPE_CHECKING:
    import asyncio

    from whittlecdn.agents.load.tally import LiveResult
    from whittlecdn.scheduling.scenario import Scenario

app = typer.Typer()

_SHARED_COST = (
    "Counts and times are of this generator's requests, in scenario seconds. "
    "The cost is the whole cluster's, so it includes any other generator's requests."
)

FreshSeedOption = Annotated[
    int | None,
    typer.Option(
        "--seed",
        callback=within(0, MAX_SEED),
        help="Default: a fresh one, so that generators differ.",
    ),
]
RateFactorOption = Annotated[
    float, typer.Option(callback=within(0, 1e6), help="Multiplies the scenario's arrival rates.")
]
OnlyOption = Annotated[
    list[str] | None,
    typer.Option(
        "--only",
        metavar="NAME",
        help="Send to this file type alone; --rate-factor makes it a crowd. May be repeated.",
    ),
]
UrlOption = Annotated[
    str | None,
    typer.Option(
        "--url",
        envvar="WHITTLECDN_URL",
        metavar="URL",
        help="Send real HTTP requests here. Default, if the scenario serves files: its first url.",
        rich_help_panel=FILES,
    ),
]
FilesOption = Annotated[
    Path | None,
    typer.Option(
        "--directory",
        envvar="WHITTLECDN_DIRECTORY",
        metavar="DIR",
        help="Ask for the files found here. Default: the servers' directories.",
        rich_help_panel=FILES,
    ),
]


@app.command(rich_help_panel=LIVE)
@with_deployment
@with_records
def load(
    source: ScenarioArgument,
    duration: DurationOption = None,
    warmup: WarmupOption = None,
    speedup: SpeedupOption = None,
    seed: FreshSeedOption = None,
    rate_factor: RateFactorOption = 1.0,
    only: OnlyOption = None,
    trace: TraceOption = None,
    field: FieldOption = None,
    allow_overload: AllowOverloadOption = False,
    url: UrlOption = None,
    directory: FilesOption = None,
    client_rate: ClientRateOption = None,
    modelled: ModelledOption = False,
    as_json: JsonOption = False,
    watch: WatchOption = False,
    *,
    record: RecordFlags,
    deployment: Deployment,
) -> None:
    """Send requests to a running cluster and wait for them. `--duration inf` never stops."""
    reloader = Reloader(source if watch else None)
    from whittlecdn.agents.load import Plan
    from whittlecdn.agents.runtime.process import run_process, send_load
    from whittlecdn.cli import live
    from whittlecdn.scheduling.scenario_file import load_scenario
    from whittlecdn.workload.requests import Window
    from whittlecdn.workload.synthetic import Synthetic

    if trace and rate_factor != 1:
        raise InputError("--rate-factor scales the scenario's rates, which a trace does not use")
    scenario = load_scenario(source)
    url = _url(scenario, source, url, modelled)
    if client_rate is not None:
        if not url:
            raise InputError(
                "--client-rate slows real downloads; for modelled ones, see `simulate`"
            )
        scenario = scenario.with_client_rate(client_rate)
    _warn_of_what_is_ignored(scenario, is_real=bool(url))
    _check_names(scenario, only or [], need_rates=not trace)

    def offered_by(stated: "Scenario") -> "Scenario":
        wanted = set(only or stated.files)
        scaled = stated.scaled({name: rate_factor * (name in wanted) for name in stated.files})
        live.refuse_overload(scaled, allow_overload)
        return scaled

    offered = offered_by(scenario)
    workload = workload_for(offered, trace, field, only or ())
    speedup = speedup or 1.0
    if not url:
        deployment = deployment.with_log_level_for(workload.request_rate * speedup)
    window = Window.of(workload, duration, warmup, live.DEFAULT_WALL_SECONDS * speedup)
    plan = Plan(workload, window, secrets.randbits(32) if seed is None else seed, record.are_given)
    cluster = deployment.join(source, scenario, speedup=speedup)
    broker = deployment.address()
    reloader.read = lambda: dataclasses.replace(cluster, scenario=load_scenario(source))

    def traffic(revised: "Scenario", start: float) -> Synthetic:
        return Synthetic(offered_by(revised), start)

    async def main(stop: "asyncio.Event") -> "LiveResult":
        with output.progress("sending") as progress:
            if url:
                from whittlecdn.delivery.load.generator import HttpLoadGenerator
                from whittlecdn.delivery.load.targets import targets
                from whittlecdn.delivery.service.site import directories

                asked = targets(offered, plan, directories(scenario, source, directory))
                async with reloader.reopening_logs(cluster.log):
                    return await HttpLoadGenerator(cluster, plan, url).run(asked, stop, progress)
            return await send_load(
                cluster,
                plan,
                broker,
                stop,
                health_file=deployment.health_file,
                on_progress=progress,
                reloader=reloader,
                traffic=None if trace else traffic,
            )

    result = run_process(main, supervised=deployment.supervised)
    live.report(result, source, as_json, record, note=None if url else _SHARED_COST)


def _warn_of_what_is_ignored(scenario: "Scenario", *, is_real: bool) -> None:
    from whittlecdn.cli import live

    if not is_real:
        live.warn_of_ignored_client_rates(scenario)
    elif scenario.outages:
        output.warn("real downloads ignore the scenario's outages; only modelled servers have them")


def _check_names(scenario: "Scenario", only: list[str], *, need_rates: bool) -> None:
    for name in only:
        if name not in scenario.files:
            raise InputError(f"--only: {unknown('file type', name, scenario.files)}")
    if only and need_rates and not scenario.total_arrival_rate(only):
        raise InputError(f"--only: the scenario gives {listed(only)} no arrival_rate to send at")


def _url(scenario: "Scenario", source: str, given: str | None, modelled: bool) -> str | None:
    """Where to send real requests; None for modelled ones."""
    from whittlecdn.delivery.service.site import check_url, is_servable

    if given and modelled:
        raise InputError("--url sends real requests, so it cannot go with --modelled")
    if given:
        return check_url(given)
    if modelled or not is_servable(scenario):
        return None
    if url := next((file.url for file in scenario.files.values() if file.url), None):
        return url
    raise InputError(f"{source} serves real files, so say where with --url, or pass --modelled")
