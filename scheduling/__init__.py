"""Scenario, costs, stability, index and policies: pure, with no clock and no network."""
