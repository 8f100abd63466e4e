"""Real files over HTTP, in place of the modelled transfer. Bytes never cross the broker.

    client --> a queue --*pieces*--> a *server* of ours --> its directory, or *upstream* mirror

`deploy/real_files.py` builds the processes; under `serve`, a queue calls its servers with no HTTP.
To follow a request, read `contract/{versions,reply}.py`, the top of `contract/wire.py`, and then:

    service/gateway.py, frontend/handler.py    accept it, and route it to one of `transfer/queues`
    frontend/{files,sender}.py                 resolve, plan, open, send; sending pulls the bytes
    servers/{profile,link}.py                  what is known of each server
    resolve/{resolver,resolution,vote,ask,lookup}.py    path -> descriptor; the lookup lives on
    body/{opener,pooled,sources}.py            descriptor -> one stream of bytes
    transfer/{download,dispatcher,fetch,piece_scheduler,assignment,flow_control}.py    in pieces
    servers/client.py                          lookups and pieces both leave here
    origin/{responder,pacer}.py                a server answers, at its rate
    origin/upstream/{store,client,responses,body}.py    by asking its mirror
"""
