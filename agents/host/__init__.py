"""Hosting agents in one process, and knowing which other processes are alive.

Theory of operation
-------------------

There is no coordinator, so each process works out for itself who is in the cluster. Its agents see
only the result, as calls of `peer_up` and `peer_down`.

A process draws a random id when it starts, its *incarnation*. It then publishes a *heartbeat* four
times a *lease*, on behalf of all its agents. A receiver counts the sender as alive for one lease
from each heartbeat, on the receiver's own clock. Every index and grant lasts only as long as the
lease of the process that sent it. That is all the failure handling that the scheme needs: when a
server dies its grants lapse, and when a queue dies its bids do.

One process sees another in one of four states:

               heartbeat                     heartbeat with a roster
    unknown  ------------->  unintroduced  -------------------------->  introduced
                               |      ^                                     |
          lease ends, or it    |      |  a newer                            |  lease ends, or it
          says it is leaving   v      |  heartbeat                          |  says it is leaving
                                 gone  <------------------------------------+

- *Unintroduced.* It is alive, but we do not know its agents, and we ignore its indices and grants.
  Our own heartbeats name it in `asks` until it sends an *introduction*: a heartbeat with a roster
  of its agents, which their current states follow. A process also introduces itself on connecting.
- *Introduced.* It owns the names in its roster, and our agents get `peer_up` for them. We accept
  its states in the order of their sequence numbers, and drop those that come late.
- *Gone.* Our agents get `peer_down`. We keep a tombstone with the position of its last heartbeat,
  so that a delayed older one cannot bring it back. The broker sends the "leaving" heartbeat for a
  killed process, as its last will; only a frozen or cut-off one takes a whole lease to be noticed.

A peer that reconnects to the broker has forgotten us. It numbers its connections, so we pass it
through *gone* and start again. When we lose the broker ourselves, every peer is gone at once. A
process also receives its own heartbeats, and treats its own agents like any others. If its
heartbeats stop coming back it is cut off, and reconnects.

Messages go at QoS 0 and can be lost. An index or a grant replaces the one before it, so sending it
again is safe, and some agents do so after each heartbeat. Requests are repeated by their sender.

Two processes *conflict* if they claim one name or run on different terms (scenario, policy or
speed-up). Meanwhile the last to introduce itself to us owns the name, which makes a restart
seamless, and a peer on other terms owns none. If the conflict outlasts a lease, the younger process
exits. A load generator or a monitor displaces nobody: it exits unless some agents share its terms.

Three kinds of difference are meant, and are no conflict: another *revision* of the scenario, a
*standby* that has claimed a name, and a *draining* process that has yet to give one up. Each ranks
the claimants of a name, so that every receiver picks the same owner. A process whose terms or
roster change stays connected, raises the *generation* in its heartbeats, and introduces itself
again.

That is also how a modelled server has an *outage*. Its process leaves it out of the roster for a
while, so its peers lose and find it just as if it had been killed and restarted.

    host.py         takes in packets and the time, and ties the rest together
    running.py      calls the agents, and collects their messages
    claims.py       which names a standby or a draining process claims
    downtime.py     which modelled servers are down, as load generators have asked
    heartbeat.py    our side: when to send a heartbeat, and what goes into it
    membership.py   their side: the states above, leases, and who owns each name
    conflicts.py    what a conflict is, and which process yields
    repair.py       which agents send their state again
    timers.py       which agent wakes next
    batching.py     whether timers are so frequent that the process should work in batches

None of it does I/O. docs/protocol.md gives the same rules for other implementations, and
tests/agents/test_transcripts.py shows a lease ending and a last will, message by message.
"""

from whittlecdn.agents.host.heartbeat import Identity
from whittlecdn.agents.host.host import Host

__all__ = ["Host", "Identity"]
