"""A descriptor's bytes as one stream: `pooled` or `whole`, verified, and if need be repaired."""
