"""The queue's side of real files: it answers clients, and fetches byte ranges from servers."""
