"""Whittle-index scheduling as agents that pass messages, and the hosting of them.

Each file type's queue publishes a priority, its *index* or *bid*, for each server that stores it.
Each server gives its rate, as a *grant*, to the queue with the smallest index.
docs/how-it-works.md has the theory, and names the paper that it comes from.

queue/, server.py    those two agents
load/                the generator that sends them modelled requests
agent.py             what every agent is: a state machine without I/O
log_names.py         the ids of requests and generators in logs
host/                many agents in one process, and which other processes are alive
runtime/             the only I/O: the broker, the clock, sockets, signals and logs
"""
