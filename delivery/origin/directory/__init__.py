"""A directory as a server's `store`: its `tree`, each `open_file`, and their digests."""
