"""Defaults that the command line shows, kept apart so that showing them loads nothing heavy."""

BUDGET_SECONDS = 45.0
"""For `tune`."""
COMPARISON_BUDGET_SECONDS = 10.0
"""For the tuning within `compare`."""
