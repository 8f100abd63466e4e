"""Hosting agents in a process."""

from whittlecdn.agents.host.heartbeat import Identity
from whittlecdn.agents.host.host import Host

__all__ = ["Host", "Identity"]
