"""The agents, each a state machine without I/O, and the runner that hosts them."""
