"""The queue's side of real files: it answers clients, and fetches byte ranges from servers.

`process` accepts clients, reloads and drains, and `queues` joins the rest to the agents.

A request's way through it:

    handler          routes it; `forward` and `listings` answer some
    files            picks the content, from a `survey` of the servers, and gives it its
                     `validators`. The `surveyor` caches surveys, an `inquiry` fills one in, and
                     `comparisons` finds out which copies are the same
    pooled_body      reads its `download` in order, while `sources` tracks who holds the bytes;
                     or else `relay` fetches a copy that cannot be had in pieces
    sender           writes the response

And the way of its bytes:

    piece_scheduler  decides which `piece` to ask of which server: by the `download_order`, the
                     `assignment` among servers, and each one's `flow_control`
    dispatcher       carries that out, through the `origin_client`, which reaches a server in
                     another process through `remote`
    server_link      keeps each server's health and `speed`, which `measurements` publishes
"""
