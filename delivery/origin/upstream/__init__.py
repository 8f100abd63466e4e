"""A web server as a server's `store`: the `client` asks it, and `responses` reads its answers."""
