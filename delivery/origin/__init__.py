"""A server's side: the `responder` sends bytes from a `store`, when the `pacer` lets them go."""
