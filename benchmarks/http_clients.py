"""curl and wrk, which take so little CPU that they measure the server and not themselves."""

import json
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.figures import program

_SCRIPT = """
local requests, sent = {}, 0
function init()
    for path in io.lines("paths") do requests[#requests + 1] = wrk.format(nil, path) end
end
function request()
    sent = sent + 1
    return requests[sent % #requests + 1]
end
function done(all)
    local errors = all.errors.connect + all.errors.read + all.errors.write + all.errors.status
    print(string.format("[%d, %d, %d, %d]", all.requests, all.bytes, all.duration, errors))
end
"""


class Rates(NamedTuple):
    """Per second."""

    requests: float
    bytes: float


def curl(url, figure):
    """One of curl's `--write-out` variables, for a download that is thrown away."""
    command = [program("curl"), "-sf", "-o", os.devnull, "-w", f"%{{{figure}}}", url]
    return float(subprocess.run(command, capture_output=True, check=True).stdout)


def speed_and_cache_status(url):
    """Bytes per second of a download that is thrown away, and that header or None."""
    command = [program("curl"), "-sf", "-o", os.devnull, "-D-", "-w", "%{speed_download}", url]
    headers, speed = subprocess.check_output(command, text=True).rsplit("\n", 1)
    status = re.search(r"^cache-status: (.*)$", headers, re.IGNORECASE | re.MULTILINE)
    return float(speed), status and status[1]


def wrk(url, paths, connections, seconds):
    """Ask for the paths in turn, over connections that are kept alive. No request may fail."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "paths").write_text("\n".join(paths))
        Path(scratch, "script.lua").write_text(_SCRIPT)
        options = "-t1", f"-c{connections}", f"-d{seconds}s", "-s", "script.lua"
        printed = subprocess.check_output([program("wrk"), *options, url], cwd=scratch, text=True)
    requests, received, microseconds, errors = json.loads(printed.splitlines()[-1])
    assert not errors, printed
    return Rates(requests * 1e6 / microseconds, received * 1e6 / microseconds)
