"""The parts of `sweep`: what it varies, what it measures, and its search for a capacity."""
