"""Serve the queue that holds the oldest request.

A bid stands until its queue's next event, so an age would go stale where an arrival time does not.
"""


def index(replica, queue):
    return queue.oldest
