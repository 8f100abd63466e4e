"""The monitor: an agent that only listens, and the page and metrics that show what it has heard.

Only `web` does I/O. Import the modules by name: `web` and `metrics` load libraries that no other
process needs.
"""
