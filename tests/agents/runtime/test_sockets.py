import errno
import socket

import pytest

from whittlecdn.agents.runtime.sockets import listen
from whittlecdn.scheduling.errors import InputError


@pytest.fixture
def resolving_to(monkeypatch):
    def resolve(*addresses):
        found = [(socket.AF_INET, socket.SOCK_STREAM, 0, "", (each, 0)) for each in addresses]
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_, **__: found)

    return resolve


def test_a_name_is_served_on_each_of_its_addresses_at_one_port(resolving_to):
    resolving_to("127.0.0.1", "127.0.0.2", "127.0.0.1")
    with listen("both", 0) as listener:
        _, port = listener.address
        bound = [each.getsockname() for each in listener.sockets]
    assert bound == [("127.0.0.1", port), ("127.0.0.2", port)]


def test_an_address_that_the_machine_lacks_is_passed_over(resolving_to, monkeypatch):
    def create_server(address, create=socket.create_server, **options):
        if address[0] == "127.0.0.2":
            raise OSError(errno.EADDRNOTAVAIL, "as for ::1 with IPv6 off")
        return create(address, **options)

    monkeypatch.setattr(socket, "create_server", create_server)
    resolving_to("127.0.0.2", "127.0.0.1")
    with listen("partly", 0) as listener:
        assert listener.url.startswith("http://127.0.0.1:")
    resolving_to("127.0.0.2")
    with pytest.raises(InputError, match="'elsewhere', port 0: Cannot assign"):
        listen("elsewhere", 0)


def test_a_port_in_use_on_one_address_is_an_error_that_leaves_the_others_free(resolving_to):
    with listen("127.0.0.2", 0) as taken:
        _, port = taken.address
        resolving_to("127.0.0.3", "127.0.0.2")
        with pytest.raises(InputError, match=f"port {port}: Address already in use"):
            listen("both", port)
    socket.create_server(("127.0.0.3", port)).close()
