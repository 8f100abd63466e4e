"""Starting clusters: one process's share of the agents, a whole local cluster, or Compose files."""
