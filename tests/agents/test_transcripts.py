"""The scheme, message by message. Read these first.

Two servers of rate 1 each store two file types: `bulk`, and `urgent`, which costs ten times as
much to keep waiting. `s1: -4` is a queue's index at s1, and the smallest wins. Every message takes
0.01 s to arrive.
"""

from tests.agents.transcript import Transcript


def test_one_request_from_arrival_to_departure():
    cluster = Transcript()

    # The queue bids at both of its servers. Nobody else does, so both serve it.
    cluster.request("bulk", size=2.4)
    cluster.expect(
        """
        0.00  client        request  #1 for bulk, size 2.4
        0.01  queue-bulk    index    length 1, s1: -4, s2: -4
        0.02  server-s1     grant    rate 1 to bulk
        0.02  server-s2     grant    rate 1 to bulk
        """,
        until=1,
    )

    # The grants arrive at 0.03, and say that both rates have been unused. So the work counts from
    # the request's arrival at 0.01, and at the pooled rate of 2 it takes 1.2 s.
    # An empty queue has no bids, so the servers take their rates back.
    cluster.expect(
        """
        1.21  queue-bulk    index    length 0
        1.21  queue-bulk    outcome  #1 took 1.20
        1.22  server-s1     grant    rate 0 to bulk
        1.22  server-s2     grant    rate 0 to bulk
        """,
        until=5,
    )


def test_a_smaller_index_preempts_a_download_which_later_resumes():
    cluster = Transcript()
    cluster.request("bulk", size=4)
    cluster.expect(
        """
        0.00  client        request  #1 for bulk, size 4
        0.01  queue-bulk    index    length 1, s1: -4, s2: -4
        0.02  server-s1     grant    rate 1 to bulk
        0.02  server-s2     grant    rate 1 to bulk
        """,
        until=1.1,
    )

    # Each server switches by itself, and takes its rate from one queue before giving it to another.
    cluster.request("urgent", size=0.4)
    cluster.expect(
        """
        1.10  client        request  #2 for urgent, size 0.4
        1.11  queue-urgent  index    length 1, s1: -40, s2: -40
        1.12  server-s1     grant    rate 0 to bulk
        1.12  server-s1     grant    rate 1 to urgent
        1.12  server-s2     grant    rate 0 to bulk
        1.12  server-s2     grant    rate 1 to urgent
        """,
        until=1.2,
    )

    # The bid of `bulk` still stands, so the servers return to it without being asked.
    cluster.expect(
        """
        1.33  queue-urgent  index    length 0
        1.33  queue-urgent  outcome  #2 took 0.22
        1.34  server-s1     grant    rate 0 to urgent
        1.34  server-s1     grant    rate 1 to bulk
        1.34  server-s2     grant    rate 0 to urgent
        1.34  server-s2     grant    rate 1 to bulk
        """,
        until=2,
    )

    # `bulk` was without servers for 0.22 s, but is lent the 0.02 s after `urgent` had finished.
    # So no rate was wasted: the two requests took the 2.2 s that their work needs.
    cluster.expect(
        """
        2.21  queue-bulk    index    length 0
        2.21  queue-bulk    outcome  #1 took 2.20
        2.22  server-s1     grant    rate 0 to bulk
        2.22  server-s2     grant    rate 0 to bulk
        """,
        until=5,
    )


def test_the_grant_of_a_frozen_server_ends_with_its_lease():
    cluster = Transcript(heartbeats_of="server-s2")
    cluster.request("bulk", size=6.2)
    cluster.expect(
        """
        0.00  client        request  #1 for bulk, size 6.2
        0.01  queue-bulk    index    length 1, s1: -4, s2: -4
        0.02  server-s1     grant    rate 1 to bulk
        0.02  server-s2     grant    rate 1 to bulk
        0.50  server-s2     beat     lease 2 s
        """,
        until=0.8,
    )

    # Nothing tells the queue. It waits out the lease, from the last heartbeat's arrival at 0.51.
    cluster.nodes["s2"].frozen = True
    cluster.expect("", until=2.5)

    # It then drops s2 and bids again. With one server left, the paper's index is minus infinity.
    cluster.expect("2.51  queue-bulk    index    length 1, s1: -inf", until=3)

    # By 2.51 it had counted 5 of the work at rate 2. The other 1.2 goes at the rate of s1.
    cluster.expect(
        """
        3.71  queue-bulk    index    length 0
        3.71  queue-bulk    outcome  #1 took 3.70
        3.72  server-s1     grant    rate 0 to bulk
        """,
        until=5,
    )


def test_the_lease_of_a_killed_server_ends_at_once_by_its_last_will():
    cluster = Transcript(heartbeats_of="server-s2")
    cluster.request("bulk", size=100)
    cluster.expect(
        """
        0.00  client        request  #1 for bulk, size 100
        0.01  queue-bulk    index    length 1, s1: -4, s2: -4
        0.02  server-s1     grant    rate 1 to bulk
        0.02  server-s2     grant    rate 1 to bulk
        """,
        until=0.3,
    )

    # The broker sees the connection close, and publishes the MQTT last will of s2.
    cluster.network.kill(cluster.nodes["s2"])
    cluster.expect(
        """
        0.30  server-s2     beat     leaving
        0.31  queue-bulk    index    length 1, s1: -inf
        """,
        until=5,
    )
