"""TLS, passwords and the ACL, against a real Mosquitto with the generated configuration."""

import asyncio
import json
import os
import re
import shutil
import sys
from pathlib import Path
from urllib.parse import quote

import aiomqtt
import pytest

from testkit.downloads import ask, serve, write_file
from testkit.processes import PATIENCE_S, Broker, Process, whittlecdn, whittlecdn_json
from tests.broker.mock import Queues
from tests.support.compose import PROBE, assert_all_done, output_of
from tests.support.manual import page
from whittlecdn.agents.defaults import LogLevel
from whittlecdn.agents.runtime.cluster import Cluster
from whittlecdn.agents.runtime.log_output import make_log
from whittlecdn.agents.runtime.process import new_incarnation
from whittlecdn.agents.runtime.runner import Runner
from whittlecdn.agents.runtime.tasks import clock
from whittlecdn.broker.address import BrokerAddress
from whittlecdn.broker.connection import Connection
from whittlecdn.broker.embedded import free_port
from whittlecdn.broker.mosquitto import ACL, SETTINGS, USERS
from whittlecdn.protocol.messages import Role
from whittlecdn.protocol.packets import MAX_PACKET_BYTES
from whittlecdn.scheduling.errors import InputError
from whittlecdn.scheduling.policies import POLICIES
from whittlecdn.scheduling.scenario_file import load_scenario

ANY_ROLE = re.search(r"^user mixed\n.*\n", page("brokers.md"), re.MULTILINE)[0]


def password_of(user):
    return f"{user} sécret:@/#"


@pytest.fixture(scope="module")
def keys(needs, tmp_path_factory):
    """The ACL, a password file for each user, and certificates for `localhost`."""
    folder = tmp_path_factory.mktemp("keys")
    (folder / "acl").write_text(f"{ACL}\n{ANY_ROLE}")
    (folder / "passwords").touch()
    for user in (*USERS, "mixed"):
        (folder / user).write_text(password_of(user), encoding="utf-8")
        output_of(needs("mosquitto_passwd"), "-b", folder / "passwords", user, password_of(user))
    (folder / "wrong").write_text("wrong sécret", encoding="utf-8")

    def certify(name, *options):
        request = [needs("openssl"), "req", "-x509", "-nodes", "-subj", f"/CN={name}"]
        key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-keyout", f"{name}.key"]
        output_of(*request, *key, "-out", f"{name}.crt", *options, cwd=folder)

    for authority in "ca", "other-ca":
        certify(authority, "-addext", "keyUsage=keyCertSign")
    certify(
        "broker", "-CA", "ca.crt", "-CAkey", "ca.key", "-addext", "subjectAltName=DNS:localhost"
    )
    return folder


@pytest.fixture(scope="module")
def secured(needs, keys):
    """Plain on `port`, and TLS on `tls_port`."""
    needs("mosquitto")
    tls_port = free_port()
    settings = (
        f"{SETTINGS}\npassword_file {keys}/passwords\nacl_file {keys}/acl\n"
        f"listener {tls_port} 127.0.0.1\ncertfile {keys}/broker.crt\nkeyfile {keys}/broker.key"
    )
    with Broker(settings=settings) as broker:
        broker.tls_port = tls_port
        yield broker


def test_a_cluster_runs_over_tls_within_its_acl(secured, keys):
    def joining(role):
        return [
            *(role, "trio", "--speedup=100", f"--broker=mqtts://localhost:{secured.tls_port}"),
            *(f"--ca-file={keys}/ca.crt", f"--username={role}", f"--password-file={keys / role}"),
        ]

    with Process.whittlecdn(*joining("queue")) as queue, Process.whittlecdn(*joining("server")):
        assert_all_done(whittlecdn_json(*joining("load"), "--duration=50", "--seed=1"))
        assert "sécret" not in queue.stderr


def test_run_and_serve_work_as_the_user_that_may_take_any_role(secured, keys, tmp_path):
    login = f"--broker={secured.url}", "--username=mixed", f"--password-file={keys}/mixed"
    assert_all_done(whittlecdn_json("run", "trio", "--duration=30", "--cluster=run", *login))
    content = write_file(tmp_path / "file", 1000)
    with serve(tmp_path, "--cluster=serve", *login) as (_, url):
        assert ask(url, "/file").body == content


def test_a_wrong_password_ends_the_command_with_one_line(secured, keys):
    login = "--username=queue", f"--password-file={keys}/wrong"
    done = whittlecdn("queue", "trio", "--broker", secured.url, *login)
    assert done.returncode == 2
    (line,) = done.stderr.splitlines()
    assert "refused the username or password of 'queue'" in line
    assert "sécret" not in line


async def refusal_of(url, lease_s=2.0, **options):
    """Why a queue agent cannot join."""
    policy, log = POLICIES["whittle"], make_log(LogLevel.INFO)
    cluster = Cluster(load_scenario("trio"), log, policy, speedup=1, lease_s=lease_s)
    host = cluster.host([cluster.queue("f1", clock())], new_incarnation(), clock())
    with pytest.raises(InputError) as refusal:
        await asyncio.wait_for(Runner(host, BrokerAddress.parse(url, **options)).run(), PATIENCE_S)
    return str(refusal.value)


@pytest.fixture
def attempts(monkeypatch):
    """Gains an item with every connection that a runner begins."""
    made = []

    def counted(*arguments, **options):
        made.append(Connection(*arguments, **options))
        return made[-1]

    monkeypatch.setattr("whittlecdn.agents.runtime.runner.Connection", counted)
    return made


@pytest.mark.parametrize(
    ("url", "ca", "cause"),
    [
        ("mqtts://localhost", "ca.crt", "needs a username and password"),
        ("mqtts://queue:wrong@localhost", "ca.crt", "refused the username or password"),
        ("mqtts://localhost", "other-ca.crt", "is not trusted"),
        ("mqtts://localhost", None, "is not trusted"),
        ("mqtts://127.0.0.1", "ca.crt", "is not trusted: IP address mismatch"),
    ],
)
async def test_what_no_retry_mends_is_tried_once(secured, keys, attempts, url, ca, cause):
    assert cause in await refusal_of(f"{url}:{secured.tls_port}", ca_file=ca and keys / ca)
    assert len(attempts) == 1


async def test_a_certificate_that_goes_bad_later_is_a_warning(secured, keys, tmp_path):
    trusted = Path(shutil.copy(keys / "ca.crt", tmp_path))
    url = f"mqtts://queue:{quote(password_of('queue'), safe='')}@localhost:{secured.tls_port}"
    async with Queues(url, ca_file=trusted) as queues:
        await queues.logs("connected")
        shutil.copy(keys / "other-ca.crt", trusted)
        secured.process.kill()
        secured.start()
        assert "is not trusted" in (await queues.logs("refused by the broker"))["why"]
        shutil.copy(keys / "ca.crt", trusted)
        await queues.logs("connected", 2)


async def test_the_wrong_port_or_role_is_reported(secured, keys, capsys):
    # At once, since each waits out the time that a broker is given to start.
    tls_to_plain, plain_to_tls, wrong_role = await asyncio.gather(
        refusal_of(f"mqtts://127.0.0.1:{secured.port}", ca_file=keys / "ca.crt"),
        refusal_of(f"mqtt://127.0.0.1:{secured.tls_port}"),
        refusal_of(secured.url, 0.5, username="load", password_file=keys / "load"),
    )
    assert tls_to_plain.startswith("cannot use the broker at mqtts://")
    assert plain_to_tls.startswith("cannot use the broker at mqtt://")
    assert "check its ACL" in wrong_role
    assert capsys.readouterr().err == ""


@pytest.mark.parametrize("user", USERS)
def test_a_role_publishes_only_under_its_own_level(secured, keys, user):
    topics = [
        f"whittlecdn/v1/default/{role}/{kind}/f1"
        for role in Role
        for kind in ("index", "grant", "request", "beat")
    ]
    environment = os.environ | {
        "WHITTLECDN_BROKER": secured.url,
        "WHITTLECDN_USERNAME": user,
        "WHITTLECDN_PASSWORD_FILE": str(keys / user),
    }
    heard = output_of(sys.executable, "-c", PROBE, *topics, "whittlecdn/x", env=environment).stdout
    assert json.loads(heard) == [topic for topic in topics if topic.split("/")[3] == user]


async def test_the_largest_packet_passes_on_the_longest_topic(secured):
    topic = f"whittlecdn/v1/{'😀' * 128}/queue/index/{'😀' * 128}"
    login = {"username": "queue", "password": password_of("queue"), "timeout": 30}
    async with aiomqtt.Client("127.0.0.1", secured.port, **login) as client:
        await client.subscribe(topic)
        await client.publish(topic, bytes(MAX_PACKET_BYTES))
        message = await asyncio.wait_for(anext(client.messages), 30)
    assert len(message.payload) == MAX_PACKET_BYTES


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["", "\n", "\r\n"])
def test_a_password_file_reads_the_same_however_it_was_saved(tmp_path, encoding, ending):
    path = tmp_path / "password"
    path.write_bytes(f" sécret {ending}".encode(encoding))
    address = BrokerAddress.parse("mqtt://host", username="queue", password_file=path)
    assert address.password == " sécret "
    assert "sécret" not in f"{address} {address!r}"


@pytest.mark.parametrize(
    ("url", "content", "keyword", "cause"),
    [
        ("mqtt://user@host", "\n", "password_file", "holds no password"),
        ("mqtt://user@host", "one\ntwo\n", "password_file", "more than one line"),
        ("mqtts://host", "text", "ca_file", "holds no certificate"),
        ("mqtt://host", "text", "ca_file", "not encrypted"),
    ],
)
def test_an_unusable_file_is_refused_with_its_cause(tmp_path, url, content, keyword, cause):
    (tmp_path / "file").write_text(content)
    with pytest.raises(InputError, match=cause):
        BrokerAddress.parse(url, **{keyword: tmp_path / "file"}).tls_context()


@pytest.mark.parametrize(
    "password", ["hunter2", "hunter2/x", "12/hunter2", "12#hunter2", "12?hunter2"]
)
def test_a_password_in_a_bad_url_is_neither_misread_nor_shown(password):
    host = "host:99999" if password == "hunter2" else "host"
    with pytest.raises(InputError) as refusal:
        BrokerAddress.parse(f"mqtt://user:{password}@{host}")
    assert "hunter2" not in str(refusal.value)
