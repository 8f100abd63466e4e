"""Exact costs: closed forms, and the Markov chain of the queue lengths with its tails cut off."""
