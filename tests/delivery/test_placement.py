"""What a server makes of a request from a queue on another revision."""

import pytest

from whittlecdn.delivery.contract.wire import CONTINUE, QUEUE, REVISION
from whittlecdn.delivery.origin.errors import AbsentError, StoreError
from whittlecdn.delivery.origin.placement import UNSCHEDULED, Placement
from whittlecdn.scheduling.routing import Router

ROUTER = Router({"old": ["/old/*"], "né w": ["/new/*"], "other": ["/*"]})
FIRST = Placement(1, ROUTER, frozenset({"old"}))
SECOND = Placement(2, ROUTER, frozenset({"né w"})).replacing(FIRST)


@pytest.mark.parametrize(
    ("path", "headers", "queue"),
    [
        ("/new/x", {}, "né w"),
        ("/new/x", {REVISION: "2", QUEUE: "n%C3%A9%20w"}, "né w"),
        ("/new/x", {REVISION: "2", QUEUE: ""}, UNSCHEDULED),
        ("/new/x", {REVISION: "3", QUEUE: "newer"}, UNSCHEDULED),
        ("/old/x", {REVISION: "1", QUEUE: "old"}, UNSCHEDULED),
        ("/old/x", {REVISION: "2", CONTINUE: "1"}, UNSCHEDULED),
    ],
)
def test_whose_grant_it_spends(path, headers, queue):
    assert SECOND.queue_for(path, headers) == queue
    assert SECOND.replacing(SECOND).queue_for(path, headers) == queue


@pytest.mark.parametrize(
    ("path", "headers", "error"),
    [
        ("/old/x", {}, AbsentError),
        ("/old/x", {REVISION: "²"}, AbsentError),
        ("/old/x", {REVISION: "2"}, AbsentError),
        ("/x", {REVISION: "1"}, StoreError),
        ("/x", {REVISION: "3"}, StoreError),
    ],
)
def test_a_path_is_absent_only_if_both_sides_have_the_same_scenario(path, headers, error):
    with pytest.raises(error):
        SECOND.queue_for(path, headers)
