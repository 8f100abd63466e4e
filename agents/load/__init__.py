"""The load generator: it sends modelled requests to the queues, and measures what they cost."""

from whittlecdn.agents.load.agent import LoadAgent
from whittlecdn.agents.load.plan import Plan

__all__ = ["LoadAgent", "Plan"]
