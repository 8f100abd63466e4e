"""From what a user calls a policy to the policy."""

from pathlib import Path

from whittlecdn.scheduling.errors import InputError, unknown
from whittlecdn.scheduling.policies import POLICIES, Policy
from whittlecdn.scheduling.scenario import Scenario


def load_policy(source: str | Path, scenario: Scenario) -> Policy:
    if policy := POLICIES.get(str(source).lower().replace("_", "-")):
        return policy
    raise InputError(unknown("policy", str(source), POLICIES))
