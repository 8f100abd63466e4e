"""Two processes that cannot both stay: they claim one name, or disagree on the terms.

Each decides by itself. The younger exits; if they started within a second, their ids decide.
"""

from collections.abc import Container

from whittlecdn.agents.host.heartbeat import Identity
from whittlecdn.agents.host.membership import Peer
from whittlecdn.protocol.messages import AgentId
from whittlecdn.scheduling.errors import listed

_WORDS = {"tables": "policy's file", "speedup": "speed-up"}
_REMEDIES = {
    "scenario": "; to change a running cluster, raise `revision`",
    "tables": "; to change it, restart every process or raise `revision`",
}
# A peer's uptime is out of date by the message's delay, so two processes started together could
# each seem the older. To separate them, the one whose incarnation sorts first counts as a second
# older. In the rare tie that remains, the margin has both exit rather than both stay.
_HEAD_START_S = 1.0
_MARGIN_S = 0.05


def describe(me: Identity, claimed: Container[AgentId], peer: Peer) -> str | None:
    """What is wrong between this process and `peer`, naming both; None if nothing is.

    `claimed` are the names that this process would not give up.
    """
    theirs = peer.beat
    if not (peer.agents and peer.is_introduced) or theirs.draining:
        return None
    if keys := me.terms.differences(theirs.terms):
        details = "; ".join(
            f"the {_WORDS.get(key, key)}: {getattr(me.terms, key)} here, "
            f"{getattr(theirs.terms, key)} there"
            for key in keys
        )
        hint = next((_REMEDIES[key] for key in keys if key in _REMEDIES), "")
        return f"{me.label} disagrees with {theirs.label!r} on {details}{hint}"
    # A new revision may move a name between two processes, which do not reload together.
    if theirs.standby or theirs.terms.revision != me.terms.revision:
        return None
    if shared := [str(agent) for agent in peer.agents if agent in claimed]:
        return f"name clash: {listed(shared)} is claimed by {me.label} and by {theirs.label!r}"
    return None


def is_older(incarnation: str, uptime_s: float, peer: Peer) -> bool:
    """Whether this process, of that incarnation and uptime, is the one that stays."""
    head_start_s = _HEAD_START_S if incarnation < peer.incarnation else -_HEAD_START_S
    return uptime_s + head_start_s > peer.beat.uptime_s + _MARGIN_S
