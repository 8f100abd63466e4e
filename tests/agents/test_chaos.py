import pytest

from tests.agents.chaos import Chaos, run_seed
from tests.support.planted_bugs import assert_caught
from whittlecdn.agents.agent import NEVER
from whittlecdn.agents.host.membership import Membership
from whittlecdn.agents.host.repair import Repair
from whittlecdn.agents.queue.deduplication import Deduplicator
from whittlecdn.agents.server import ServerAgent


@pytest.mark.parametrize(
    "first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(25, 200, 25))]
)
def test_invariants_hold_whatever_goes_wrong(first):
    for seed in range(first, first + 25):
        run_seed(seed)


def test_a_seed_replays_exactly():
    first, second = Chaos(7), Chaos(7)
    first.run()
    second.run()
    assert list(first.said) == list(second.said)


def never_expire(self, now):
    self.wake_at = NEVER
    return []


def largest_index(self):
    return {self._file_of(self._ranking[-1]): self.rate} if self._ranking else {}


@pytest.mark.parametrize(
    ("owner", "method", "bug", "symptom"),
    [
        (Membership, "expire", never_expire, "outlived its lease"),
        (Deduplicator, "is_new", lambda *_: True, "taken in twice"),
        (Repair, "_after_heartbeat", lambda _: [], "disagree|holds a server|idle"),
        (ServerAgent, "_choose", largest_index, "smallest index"),
    ],
    ids=["no lease expiry", "no duplicate check", "no repair", "largest index"],
)
def test_the_harness_catches_a_planted_bug(monkeypatch, owner, method, bug, symptom):
    monkeypatch.setattr(owner, method, bug)
    assert_caught(run_seed, 200, symptom)
