def requests(logs):
    """The time, path and size of each."""
    return [
        request
        for batch in logs.batches()
        for request in zip(batch.times.tolist(), batch.paths, batch.sizes.tolist(), strict=True)
    ]
