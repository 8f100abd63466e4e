"""Real files over HTTP, in place of the modelled transfer.

Decisions, free of I/O: `transfer` (with `download`, `link` and `estimate`) for a queue, `gate` for
a server, and `copies` and `semantics` for what a response may contain. A request passes through
`front`, `delivery` and `replicas` in a queue's process, then `origin` and `store` in a server's.
"""
