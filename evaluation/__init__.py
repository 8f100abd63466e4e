"""Exact solver, simulator, tuner, comparison and reports."""
