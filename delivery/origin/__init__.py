"""The server's side of real files: byte ranges from a directory, at the rate that it grants."""
