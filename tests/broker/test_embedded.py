"""The ports that the embedded broker and the servers of `serve` are given."""

import socket

from whittlecdn.broker.embedded import LOOPBACK, free_port


def test_a_free_port_is_given_to_nobody_else_before_it_is_used():
    ports = [free_port() for _ in range(500)]
    assert len(set(ports)) == len(ports)
    with socket.create_server((LOOPBACK, ports[0])) as listener:
        assert listener.getsockname() == (LOOPBACK, ports[0])
