"""Copies a user's files into a volume, where the agents watch the scenario.

They cannot use the files as they are: only their owner may be able to read them, the scenario may
have other hosts' addresses, and a mounted file is left behind when an editor replaces it.
The `inputs` service runs this as `python -m whittlecdn.agents.compose.staging PACK`.
"""

import sys
from pathlib import Path

from whittlecdn.delivery.contract.checksums import read_checksums
from whittlecdn.delivery.service.site import is_servable
from whittlecdn.deploy.compose.containers import SECRETS, containers_for, relocated, secrets_of
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.policy_code import is_code
from whittlecdn.scheduling.policy_file import MAX_POLICY_BYTES
from whittlecdn.scheduling.scenario_file import format_scenario, load_scenario
from whittlecdn.scheduling.storage import read_text, write_atomically

GIVEN, INPUTS = "/given", "/inputs"
SCENARIO, POLICY, CHECKSUMS = "scenario.toml", "policy.json", "checksums"

_MAX_SECRET_BYTES = 10_000_000


def policy_file(source: str) -> str:
    """Its name in the containers. A policy in Python is called after its file."""
    return f"{Path(source).stem}.py" if is_code(source) else POLICY


def stage(given: Path, inputs: Path, pack: int, secrets: Path = Path(SECRETS)) -> None:
    """The scenario goes last, since a change of it starts the reload."""
    for policy in filter(Path.exists, [given / POLICY, *given.glob("*.py")]):
        write_atomically(inputs / policy.name, read_text(policy, MAX_POLICY_BYTES))
    if (given / SCENARIO).exists():
        scenario = load_scenario(given / SCENARIO)
        for name in (name for files in secrets_of(scenario).values() for name in files.values()):
            write_atomically(secrets / name, read_text(given / name, _MAX_SECRET_BYTES))
        if is_servable(scenario):
            scenario = relocated(scenario, containers_for(scenario, pack))
            if scenario.web.checksums:
                _copy_checksums(given / CHECKSUMS, inputs / CHECKSUMS)
                web = scenario.web.model_copy(update={"checksums": CHECKSUMS})
                scenario = scenario.replaced(web=web)
        write_atomically(inputs / SCENARIO, format_scenario(scenario))


def _copy_checksums(file: Path, copy: Path) -> None:
    """A bad file must not replace a good one, or a queue that restarts could not start."""
    if not file.exists():
        raise InputError(
            "web.checksums is new to this Compose file; run `whittlecdn compose` again"
        )
    read_checksums(file)
    write_atomically(copy, file.read_bytes())


if __name__ == "__main__":
    try:
        stage(Path(GIVEN), Path(INPUTS), int(sys.argv[1]))
    except InputError as error:
        sys.exit(f"error: {error}")
