"""A cluster in virtual time whose agents' logs are written as the product writes them."""

import dataclasses
import itertools
import logging
from datetime import datetime, timedelta

import structlog

from tests.support.virtual import VirtualNetwork
from whittlecdn.agents.defaults import LogFormat
from whittlecdn.agents.runtime.log_output import render
from whittlecdn.protocol.messages import Request
from whittlecdn.protocol.packets import encode
from whittlecdn.scheduling.scenario_file import load_scenario

NOON = datetime(2025, 3, 1, 12).astimezone()
SPEEDUP = 20.0


class LoggedCluster:
    def __init__(self, scenario="trio", policy="whittle", speedup=SPEEDUP, **settings):
        scenario = load_scenario(scenario) if isinstance(scenario, str) else scenario
        self.network = network = VirtualNetwork(scenario, policy, speedup, **settings)
        self.events = []
        """Each is when it was logged, and the event."""

        def record(_, level, event):
            self.events.append((network.now, {"level": level, **event}))
            raise structlog.DropEvent

        wrapper = structlog.make_filtering_bound_logger(logging.DEBUG)
        log = structlog.wrap_logger(None, [record], wrapper).bind()
        network.cluster = dataclasses.replace(network.cluster, log=log)
        self.nodes = network.start_each_agent()
        network.run_for(1)
        self._numbers = itertools.count(1)

    def under_load(self, duration, seed=1):
        self.network.finish(self.network.start_load(duration, seed=seed))
        return self

    def request(self, file, size):
        """They are called client-000001 and so on."""
        number = next(self._numbers)
        request = Request(file=file, id=number, size=size, floor=0)
        (payload,) = encode("client", iter([number]), [request])
        self.network.publish(self.network.cluster.topics.about(Request, file), payload)

    def logged(self, event):
        """By request."""
        return {line["request"]: line for _, line in self.events if line["event"] == event}

    def logs(self, style=LogFormat.TEXT, start=NOON):
        """Each agent's lines."""
        logs = {}
        for now, event in self.events:
            time = start + timedelta(seconds=now)
            line = render({"time": time, **event}, style, coloured=False)
            logs.setdefault(event["agent"], []).append(line)
        return logs

    def write(self, folder, *arguments, **options):
        """As --log-dir does, which appends."""
        folder.mkdir(exist_ok=True)
        for agent, lines in self.logs(*arguments, **options).items():
            with (folder / f"{agent}.log").open("a", encoding="utf-8") as file:
                file.writelines(lines)
        return folder
