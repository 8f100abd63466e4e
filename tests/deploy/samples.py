"""Users' own files, for the tests of `compose`."""

from random import Random

from whittlecdn.scheduling.policy_file import format_tables
from whittlecdn.scheduling.scenario import Scenario
from whittlecdn.scheduling.tuned import TunedTables

HOSTILE_NAMES = ["${HOME} $(id) $", "--help", "a: [b, \"c'\\", "{{ 7*7 }} 日本😀", "null"]

SITE = """
[servers.s1]
rate = "4 MB/s"
url = "http://127.0.0.1:9001"
directory = "one"

[servers.s2]
rate = "4 MB/s"
url = "http://127.0.0.1:9002"
directory = "two"

[servers.s3]
rate = "4 MB/s"
url = "http://127.0.0.1:9003"
directory = "two"

[files.docs]
paths = ["/docs/*"]
servers = ["s3"]

[files.images]
paths = ["/images/*"]
servers = ["s1", "s2"]

[files.rest]
paths = ["/*"]
servers = ["s1", "s3"]
"""
CONTENTS = {"docs/a é.txt": b"hello\n", "images/big.iso": Random(1).randbytes(32_000_000)}


def scenario_with(names):
    file = {"arrival_rate": 0.5 / len(names), "servers": ["s1"]}
    return Scenario(servers={"s1": {"rate": 1}}, files=dict.fromkeys(names, file))


def write_site(folder):
    for replica in "one", "two":
        for name, content in CONTENTS.items():
            (folder / replica / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / replica / name).write_bytes(content)
    (folder / "scenario.toml").write_text(SITE)
    return folder / "scenario.toml"


def write_tuned(path, scenario):
    tables = TunedTables(
        servers={name: server.rate for name, server in scenario.servers.items()},
        files={
            name: {"weight": 1, "urgency": dict.fromkeys(file.servers, (-2, -1))}
            for name, file in scenario.files.items()
        },
    )
    path.write_text(format_tables(tables), encoding="utf-8")
