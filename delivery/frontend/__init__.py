"""A client's request, from the `handler` that answers it to the `sender` of its response."""
