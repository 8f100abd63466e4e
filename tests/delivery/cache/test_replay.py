"""A real log through a real `serve`, against what `compare --trace` predicts of it."""

import contextlib
import re

import pytest

from testkit.downloads import connect
from tests.support.mirrors import pool
from whittlecdn.evaluation.cache_savings import saved_share

pytestmark = pytest.mark.slow

MB = 10**6
REQUESTS = 2000


def requests_in(log):
    """Paths and sizes. The paths are numbers, since some in the log cannot be names of files."""
    found = re.findall(r'"GET (\S+)[^"]*" 200 ([1-9]\d*)$', log.read_text("latin-1"), re.MULTILINE)
    numbers = {}
    return [(f"/{numbers.setdefault(path, len(numbers))}", int(size)) for path, size in found]


def measured_share(home, requests, capacity):
    """As in the prediction, a request is for the start of a file as long as its largest one."""
    lengths = dict(sorted(requests, key=lambda request: request[1]))
    options = f"--state-dir={home / 'state'}", f"--cache-size={capacity}"
    with pool(home, 1, *options) as site, contextlib.closing(connect(site.url)) as connection:
        contents = dict(site.put(length, path=path) for path, length in lengths.items())
        for path, size in requests:
            headers = {"Range": f"bytes=0-{size - 1}"} if size < lengths[path] else {}
            connection.request("GET", path, headers=headers)
            is_right = connection.getresponse().read() == contents[path][:size]
            assert is_right, path
    return 1 - site.mirrors[0].sent / sum(size for _, size in requests)


@pytest.mark.parametrize("capacity", [2 * MB, 8 * MB])
def test_the_share_of_bytes_saved_is_within_three_points_of_the_prediction(
    shared, tmp_path, capacity
):
    requests = requests_in(shared("traces/nasa-1995.log"))[:REQUESTS]
    predicted = saved_share(requests, capacity)
    assert predicted < saved_share(requests, 10_000 * MB) - 0.05, "eviction must matter"
    measured = measured_share(tmp_path, requests, capacity)
    print(f"{capacity // MB} MB: predicted {predicted:.1%}, measured {measured:.1%}")
    assert measured == pytest.approx(predicted, abs=0.03)
