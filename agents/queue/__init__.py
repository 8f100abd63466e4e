"""The queue of one file type: it holds requests, publishes an index, and spends what it is granted.

`agent` talks to the servers. A `transfer` takes requests in and moves their work: `modelled` here,
or real bytes in `whittlecdn.delivery`. The two meet in the `ledger`.
"""

from whittlecdn.agents.queue.agent import QueueAgent

__all__ = ["QueueAgent"]
