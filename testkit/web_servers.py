"""Apache and an S3 bucket on loopback, and certificates, for tests and benchmarks."""

import contextlib
import ipaddress
import mimetypes
import os
import pwd
import shutil
import stat
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import quote

from testkit.downloads import connect
from testkit.processes import Process, find_program, is_listening, wait_for
from whittlecdn.broker.embedded import LOOPBACK, free_port

APACHE_MODULES = Path("/usr/lib/apache2/modules")
_LOADED = (
    *("mpm_event", "authz_core", "autoindex", "deflate", "dir", "env", "filter", "headers"),
    *("mime", "mime_magic"),
)
_BUCKET = "mirror"


@contextlib.contextmanager
def apache(directory, settings=""):
    """The URL of one Apache process that serves `directory`, with listings.

    It compresses only if `settings` say so, as with `SetOutputFilter DEFLATE`. Apache does not
    serve as root, so under root it runs as `nobody`, and `directory` is made readable to all.
    """
    directory, port = Path(directory), free_port()
    with tempfile.TemporaryDirectory() as scratch:
        identity = {}
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            identity = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            shutil.chown(scratch, nobody.pw_uid)
            directory.chmod(directory.stat().st_mode | stat.S_IROTH | stat.S_IXOTH)
        modules = "\n".join(
            f"LoadModule {name}_module {APACHE_MODULES}/mod_{name}.so" for name in _LOADED
        )
        config = Path(scratch, "apache.conf")
        # By way of its working directory, Apache needs no access to the folders above that.
        config.write_text(f"""
            {modules}
            ServerName {LOOPBACK}
            Listen {LOOPBACK}:{port}
            DefaultRuntimeDir {scratch}
            PidFile {scratch}/pid
            ErrorLog {scratch}/errors
            TypesConfig /etc/mime.types
            DocumentRoot /proc/self/cwd
            <Directory />
                Options Indexes FollowSymLinks
                AllowOverride None
            </Directory>
            {settings}
        """)
        command = [find_program("apache2"), "-X", "-d", scratch, "-f", config]
        with Process(command, cwd=directory, **identity) as process:
            _wait_until_listening(process, port, "Apache", Path(scratch, "errors"))
            yield f"http://{LOOPBACK}:{port}"


@contextlib.contextmanager
def s3_bucket(directory):
    """The URL of a public bucket on moto's server, with copies of the files now in `directory`."""
    port = free_port()
    endpoint = f"http://{LOOPBACK}:{port}"
    # With these, no library in moto's process has cause to look for AWS or for credentials.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}
    environment |= {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    command = [sys.executable, "-m", "moto.server", "--host", LOOPBACK, "--port", port]
    with Process(command, env=environment) as process:
        _wait_until_listening(process, port, "moto")
        _put(endpoint, _BUCKET, b"")
        for path in sorted(filter(Path.is_file, Path(directory).rglob("*"))):
            _put(endpoint, f"{_BUCKET}/{path.relative_to(directory)}", path.read_bytes())
        yield f"{endpoint}/{_BUCKET}"


def certificate(folder, name=LOOPBACK):
    """The paths of a new self-signed certificate, which is its own CA file, and of its key."""
    try:
        alternative = f"IP:{ipaddress.ip_address(name)}"
    except ValueError:
        alternative = f"DNS:{name}"
    Path(folder).mkdir(parents=True, exist_ok=True)
    public, key = Path(folder, f"{name}.crt"), Path(folder, f"{name}.key")
    command = [find_program("openssl"), "req", "-x509", "-nodes", "-days", "2"]
    command += ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1"]
    command += ["-subj", f"/CN={name}", "-addext", f"subjectAltName={alternative}"]
    # Python 3.13 refuses a CA that does not say what its key is for.
    command += ["-addext", "keyUsage=critical,digitalSignature,keyCertSign"]
    subprocess.run([*command, "-out", public, "-keyout", key], check=True, capture_output=True)
    return public, key


def _wait_until_listening(process, port, name, log=None):
    wait_for(lambda: process.popen.poll() is not None or is_listening(port), f"{name} to listen")
    logged = log.read_text() if log and log.exists() else ""
    assert process.popen.poll() is None, f"{name} ended:\n{process.stderr}{logged}"


def _put(endpoint, name, content):
    """moto checks no signatures, so this needs no client library."""
    media_type = mimetypes.guess_type(name)[0] or "application/octet-stream"
    headers = {"x-amz-acl": "public-read", "Content-Type": media_type}
    with contextlib.closing(connect(endpoint)) as connection:
        connection.request("PUT", f"/{quote(name)}", content, headers)
        with connection.getresponse() as response:
            assert response.status == 200, response.read()
