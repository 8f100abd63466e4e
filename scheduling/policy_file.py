"""From what a user calls a policy to the policy: a name, a Python file, or a file from `tune`."""

import json
import os
import unicodedata
from collections.abc import Callable
from pathlib import Path

from pydantic import ValidationError

from whittlecdn.scheduling.errors import InputError, quoted, unknown
from whittlecdn.scheduling.fields import first_fault
from whittlecdn.scheduling.policies import POLICIES, Policy, Rule
from whittlecdn.scheduling.policy_code import is_code, load_code
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.storage import read_text
from whittlecdn.scheduling.tuned import TUNED, TUNED_VERSION, OtherNetworkError, TunedTables

MAX_POLICY_BYTES = 256_000_000
# It is stable on any network, and tuned tables already turn into it as queues grow long.
_FALLBACK = "max-weight"


def named_policy(name: str) -> Policy | None:
    return POLICIES.get(name.lower().replace("_", "-"))


def load_policy(source: str | Path, scenario: Scenario) -> Policy:
    """The policy of that name, or else the one in the file at that path."""
    if isinstance(source, str):
        if policy := named_policy(source):
            if policy.rule is Rule.SPLIT:
                scenario.require_rates(f"{policy.name} splits rates, so it")
            return policy
        # Unlike Path.exists, this takes a name too long for the file system as missing.
        if not set(source) & set("./\\") and not os.path.exists(source):  # noqa: PTH110
            if source.lower() == TUNED:
                raise InputError("a tuned policy is given by the file that `tune -o FILE` wrote")
            if os.path.exists(f"{source}.py"):  # noqa: PTH110
                raise InputError(f"unknown policy {quoted(source)}; did you mean '{source}.py'?")
            raise InputError(f"no such file, and {unknown('policy', source, POLICIES)}")
    if is_code(source):
        return load_code(Path(source))
    text = read_text(Path(source), MAX_POLICY_BYTES)
    try:
        return _parse(text).policy(scenario)
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None


def load_live_policy(source: str, scenario: Scenario, warn: Callable[[str], object]) -> Policy:
    """As `load_policy`, but a new revision of the scenario may have outgrown its tuned tables.

    Every process then falls back on the same policy, whether it has reloaded or just started.
    """
    try:
        return load_policy(source, scenario)
    except OtherNetworkError as error:
        if not scenario.revision:
            raise
        warn(f"{error}, raise `revision` and reload; until then {_FALLBACK} runs in its place")
        return POLICIES[_FALLBACK]


def format_tables(tables: TunedTables) -> str:
    """JSON with a line for each file type, so that two tunings can be compared by eye."""
    document = tables.model_dump()
    files = ",\n".join(f"  {_json(name)}: {_json(t)}" for name, t in document.pop("files").items())
    head = "".join(f" {_json(key)}: {_json(value)},\n" for key, value in document.items())
    return f'{{\n{head} "files": {{\n{files}\n }}\n}}\n'


def _json(value: object) -> str:
    return json.dumps(value, ensure_ascii=False)


def _parse(text: str) -> TunedTables:
    try:
        document = json.loads(unicodedata.normalize("NFC", text))
    except RecursionError:
        raise InputError("nested too deeply") from None
    except ValueError as error:
        raise InputError(f"not a policy written by `tune`: not valid JSON: {error}") from None
    kind = TunedTables.model_fields["kind"].default
    if not isinstance(document, dict) or document.get("kind") != kind:
        raise InputError("not a policy written by `tune`")
    if document.get("version", TUNED_VERSION) != TUNED_VERSION:
        # A newer format has keys of its own, which are not the fault to report.
        document = {"version": document["version"]}
    try:
        return TunedTables.model_validate(document)
    except ValidationError as error:
        raise InputError(first_fault(error)) from None
