"""The queue's side of real files: it answers clients, and fetches byte ranges from servers.

A request goes from `handler` to a `response` body, which joins its queue through the `dispatcher`.
The `piece_scheduler` decides which byte range to ask of which server, by the `download_order` and
within each server's `flow_control`. `origin_client` fetches it, and `download` puts the ranges back
in order.
"""
