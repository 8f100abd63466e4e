"""Reading access logs as people have them, in bounded memory. `reader.Logs` is the way in."""
