"""The paper's scheme as agents, and the hosting of them.

queue/, server.py    the scheme: a queue publishes its index, a server serves the smallest
load/                the generator that sends them modelled requests
agent.py             what every agent is: a state machine without I/O
host/                many agents in one process, and which other processes are alive
runtime/             the only I/O: the broker, the clock, sockets, signals and logs
"""
