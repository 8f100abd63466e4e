"""A cluster as containers: the Compose file, and the images that it builds. See docs/compose.md."""
