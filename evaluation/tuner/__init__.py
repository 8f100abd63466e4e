"""Two ways to better index tables: exact on small networks, by simulation on all others."""
