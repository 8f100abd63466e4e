"""The event-driven simulator: a compiled loop over real requests, and the Python that feeds it."""
