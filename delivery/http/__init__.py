"""HTTP's own rules, and serving and sending it. Nothing here knows of queues or servers."""
