"""The cμ rule: serve the queue whose cost would fall fastest. It reads only lengths."""


def index(replica, queue):
    file = replica.file_type
    marginal_cost = file.cost(queue.length) - file.cost(queue.length - 1)
    return -marginal_cost / file.mean_size
