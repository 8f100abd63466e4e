"""Real files over HTTP, in place of the modelled transfer. Bytes never cross the broker.

    client --> a queue --*pieces*--> a *server* of ours --> its directory, or *upstream* mirror

To follow a request, read `contract/versions.py` and the top of `contract/wire.py`, and then:

    service/gateway.py, frontend/handler.py    accept it, and route it
    frontend/files.py                          resolve, plan, open, send: the rest fills these in
    servers/link.py, servers/client.py         what is known of a server, and how it is asked
    resolve/{resolver,lookup,resolution}.py    path -> descriptor; a lookup then lives on
    body/opener.py, body/pooled.py             descriptor -> one stream of bytes
    transfer/{download,piece_scheduler,dispatcher,fetch}.py    pieces, in the queue's order
    origin/responder.py                        a server answers; `serve` calls it with no HTTP
    origin/upstream/{store,client}.py          and asks its mirror
    frontend/sender.py                         writes the bytes to the client
"""
