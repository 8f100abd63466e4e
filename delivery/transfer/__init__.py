"""Which piece to ask of which server: the `piece_scheduler` decides, and the `dispatcher` acts."""
