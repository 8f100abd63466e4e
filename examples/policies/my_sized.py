"""The built-in policy `sized`, but for its head start for costs that are over 100 to 1."""


def index(replica, queue):
    cost = replica.file_type.cost
    urgency = (cost(queue.length) - cost(queue.length - 1)) * replica.own_rate / queue.left
    if replica.competition.same_servers:
        return -urgency
    spare = {name: rate * (queue.idle[name] + 0.02) ** 1.5 for name, rate in queue.rates.items()}
    share = spare[replica.server] / sum(spare.values())
    return -urgency * queue.length * share**2
