"""The server's side of real files: byte ranges, at the rate that it grants.

The `responder` answers gateways, and the `handler` carries its replies over HTTP. Its bytes come
from a `store`, which is either a `directory` or an `upstream` web server. The `pacer` lets them
leave when the `rate_limiter` allows.
"""
