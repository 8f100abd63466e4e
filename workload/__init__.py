"""Streams of requests, where they come from, and the result of serving one."""
