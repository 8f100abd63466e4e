"""docs/protocol.md says enough to write an agent. `tests/protocol/` checks its sample packets."""

import hashlib
import json
import re
from dataclasses import fields

import pytest

from tests.support.manual import page
from whittlecdn.delivery.contract import wire
from whittlecdn.delivery.contract.versions import Copy
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.tuned import TunedTables

PAGE = page("protocol.md")


def fingerprint_of(text):
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def test_it_names_exactly_the_headers_in_use():
    in_use = {value for value in vars(wire).values() if str(value).startswith("Whittlecdn-")}
    assert set(re.findall(r"`(Whittlecdn-\w+)", PAGE)) == in_use


@pytest.mark.parametrize("key", [field.name for field in fields(Copy)])
def test_it_describes_each_key_of_a_copy(key):
    assert f"`{key}`" in PAGE


def test_its_rules_give_the_fingerprint_of_an_unusual_scenario():
    scenario = Scenario(
        revision=3,
        servers={
            "z": {"upstream": "http://127.0.0.1/z"},
            "a": {"upstream": "http://127.0.0.1/a", "rate": 10**17},
        },
        files={
            "é": {"paths": "/*", "servers": ["z", "a"], "cost": {"weight": 2, "power": 2}},
            "b": {"paths": "/b", "servers": "a", "arrival_rate": 1e-7, "mean_size": 1e-5},
        },
    )
    assert scenario.fingerprint == fingerprint_of(
        '{"servers":{"z":{"rate":1000000000000000.0},"a":{"rate":1e+17}},"files":{'
        '"é":{"arrival_rate":0.0,"mean_size":1.0,"cost":{"weight":2.0,"power":2.0},'
        '"servers":["z","a"],"paths":["/*"]},'
        '"b":{"arrival_rate":1e-7,"mean_size":0.00001,"cost":1.0,"servers":["a"],"paths":["/b"]}}}'
    )


def test_its_rules_give_the_fingerprint_of_a_tuned_policy():
    scenario = Scenario(
        servers={"s": {"rate": 2}}, files={"f": {"arrival_rate": 1, "servers": "s"}}
    )
    file = '{"files": {"f": {"urgency": {"s": [-2, -0.5]}, "weight": 1}}, "servers": {"s": 2}}'
    policy = TunedTables.model_validate(json.loads(file)).policy(scenario)
    assert (policy.name, policy.fingerprint) == (
        "tuned",
        fingerprint_of(
            '{"kind":"whittlecdn tuned policy","version":1,"servers":{"s":2.0},'
            '"files":{"f":{"weight":1.0,"urgency":{"s":[-2.0,-0.5]}}}}'
        ),
    )
