"""Record what a released commit writes and offers, in a folder of its name beside this file.

python -m tests.compatibility.record COMMIT
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from testkit.downloads import serve
from testkit.log_samples import combined, log_text
from testkit.processes import whittlecdn, whittlecdn_json
from testkit.release import CHECKOUT, unpack
from tests.compatibility import recorded, state

SCENARIOS = "fit.toml", "generate.toml", "serve.toml"
COMPOSE_FILES = {
    "compose-plain.yml": ["mixed", "--policy=tuned.json", "--pack=3"],
    "compose-inputs.yml": ["serve.toml", "--pack=3"],
}


def succeed(*arguments):
    done = whittlecdn(*arguments)
    assert done.returncode == 0, done.stderr
    return done.stdout


def write_files():
    """In the release's own checkout, so that the Compose files' paths are all relative."""
    Path("access.log").write_text(log_text(combined))
    succeed("fit", "access.log", "--types=3", "--servers=2", "-o", "fit.toml")
    succeed("generate", "--types=6", "--servers=3", "--zipf=0.8", "-o", "generate.toml")
    succeed("tune", "mixed", "--budget=5", "-o", "tuned.json")

    Path("www/vidéos").mkdir(parents=True)
    with serve("www", "--servers=2", "--save-scenario=serve.toml"):
        pass
    # `serve` names its directory absolutely, and the record must work wherever it is checked out.
    saved = Path("serve.toml")
    saved.write_text(saved.read_text().replace(f"{Path.cwd()}/", ""))
    for name, arguments in COMPOSE_FILES.items():
        Path(name).write_text(succeed("compose", *arguments))


def readings():
    """What the release itself makes of those files."""
    code = (
        "from whittlecdn.evaluation import load_scenario;"
        "from whittlecdn.scheduling.policy_file import load_policy;"
        "print(load_policy('tuned.json', load_scenario('mixed')).fingerprint)"
    )
    shipped = [path.stem for path in sorted(Path("scheduling/scenarios").glob("*.toml"))]
    checks = {source: whittlecdn_json("check", source) for source in [*SCENARIOS, *shipped]}
    return {
        "scenarios": {
            source: {"fingerprint": check["fingerprint"], "load": check["load"]}
            for source, check in checks.items()
        },
        "tuned.json": {
            "fingerprint": subprocess.check_output([sys.executable, "-c", code], text=True).strip(),
            "cost": whittlecdn_json("solve", "mixed", "--policy=tuned.json")["cost"],
        },
    }


def record_state(cluster, folder):
    """The state directory that the cluster leaves, and the validators that its clients got."""
    with tempfile.TemporaryDirectory() as root:
        told = state.remember(cluster, Path(root), {})
        shutil.copytree(Path(root, "state"), folder / "state")
    (folder / "validators.json").write_text(json.dumps(told, indent=2) + "\n")


def record(commit):
    folder = recorded(commit)
    folder.mkdir()
    with tempfile.TemporaryDirectory() as directory:
        os.environ |= unpack(commit, Path(directory))
        os.chdir(Path(directory, "whittlecdn"))
        write_files()
        for name in *SCENARIOS, *COMPOSE_FILES, "tuned.json":
            shutil.copy(name, folder)
        (folder / "readings.json").write_text(json.dumps(readings(), indent=2) + "\n")
        for cluster in state.PORTABLE:
            record_state(cluster, folder / cluster.__name__)
        surface = [sys.executable, "-m", "tests.compatibility.surface"]
        (folder / "surface.json").write_bytes(subprocess.check_output(surface, cwd=CHECKOUT))


if __name__ == "__main__":
    record(sys.argv[1])
