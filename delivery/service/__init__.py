"""Processes: their start, reloads and draining, and joining the rest to the agents."""
