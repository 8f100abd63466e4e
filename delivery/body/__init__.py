"""A descriptor's bytes as one stream: `pooled` from its `sources`, or else `whole` from one."""
