"""A file keeps its ETag and Last-Modified when today's code takes over a release's state."""

import functools
import json
import shutil

import pytest

from testkit.release import RELEASES
from tests.compatibility import recorded, state

# The first release had no state directory.
pytestmark = pytest.mark.parametrize("release", RELEASES[1:])


def assert_only_the_state_keeps(then, cluster, root):
    with cluster(root, {}) as url:
        assert state.validators(url) == then
    state.empty(root / "state")
    with cluster(root, {}) as url:
        afresh = state.validators(url)
    for name, size in state.SIZES.items():
        assert afresh[name]["Last-Modified"] != then[name]["Last-Modified"]
        # In a directory, a small file's ETag is its digest, which needs no remembering.
        if size > 2**20 or cluster not in state.OF_DIRECTORIES:
            assert afresh[name]["ETag"] != then[name]["ETag"]


@pytest.mark.parametrize("cluster", state.PORTABLE)
def test_recorded_state_keeps_validators(release, cluster, tmp_path):
    """The later copy is on c, since the record knows b's files by inodes that they cannot have."""
    record = recorded(release) / cluster.__name__
    shutil.copytree(record / "state", tmp_path / "state")
    for store in state.STORES:
        state.empty(tmp_path / store)
    state.put_files(tmp_path / "c", state.LATER_S)
    then = json.loads((record / "validators.json").read_text())
    assert_only_the_state_keeps(then, cluster, tmp_path)


@pytest.mark.slow
def test_directories_keep_validators_after_losing_the_oldest_copy(release, code_of, tmp_path):
    then = state.remember(state.directories, tmp_path, code_of(release))
    state.empty(tmp_path / "a")
    assert_only_the_state_keeps(then, state.directories, tmp_path)


@pytest.mark.slow
def test_mirrors_keep_validators_after_losing_the_oldest_copy(release, code_of, tmp_path):
    with state.mock(tmp_path) as mock:
        cluster = functools.partial(state.mirrors, base=mock.url)
        then = state.remember(cluster, tmp_path, code_of(release))
        state.put_files(tmp_path / "b", state.LATER_S)
        state.empty(tmp_path / "a")
        assert_only_the_state_keeps(then, cluster, tmp_path)
