"""Real files over HTTP, in place of the modelled transfer.

    client --> gateway/ (a queue's process) --byte ranges--> origin/ (a server's process) --> store

The agents still decide which queue each server serves. This package carries that out with real
bytes, which never cross the broker. A byte range that the gateway asks of one server is a *piece*.

    gateway/       answers clients; splits each download into pieces, and fetches them
    origin/        serves pieces from a directory or an upstream web server, at the server's rate
    combined.py    both in one process, as `serve` runs them, with no HTTP between the two
    load/          sends real requests, to measure a cluster or any other web server
    reply.py       a server's reply to the gateway, whether or not it crosses a socket
    wire.py        the paths, headers and piece sizes that gateway and origin agree on
    semantics.py   HTTP's conditions and ranges, which both apply
    media_types.py the types of files, by their extensions
    state.py       what is remembered across restarts
    versions.py    which servers hold the same bytes, and so may be pooled
    site.py        the urls, paths and directories in a scenario
    listener.py    HTTP servers, as session.py has HTTP clients
    timeouts.py    cheap time limits, as allocator.py makes large buffers cheap
"""
