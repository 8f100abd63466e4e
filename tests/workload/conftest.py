import pytest

from whittlecdn.workload.logs.hints import Hints
from whittlecdn.workload.logs.reader import Logs


@pytest.fixture
def logs_of(tmp_path):
    """`logs_of(content, ..., fields=[...])` writes each text or bytes to a file of its own."""

    def make(*contents, fields=()):
        paths = [tmp_path / f"access{number}.log" for number in range(len(contents))]
        for path, content in zip(paths, contents, strict=True):
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return Logs(paths, Hints.parse(fields))

    return make
