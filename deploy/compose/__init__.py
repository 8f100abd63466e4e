"""A cluster as containers: the Compose file, and what runs inside. See docs/running.md."""
