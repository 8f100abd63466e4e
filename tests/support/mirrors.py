"""`whittlecdn serve` in front of mock mirrors, each with a directory of its own."""

import contextlib
import itertools
import os
import re

from testkit.downloads import ask, checksum, serve, write_file
from testkit.mirror import Behaviour, mirror
from testkit.processes import wait_for

DATE = 10**9
NOT_KEPT = {"Cache-Control": "no-store"}
"""With this in a request, a later one for the same path must go to the mirrors too."""
_numbers = itertools.count()


class Pool:
    def __init__(self, directories, mirrors, process, url):
        self.directories, self.mirrors, self.process, self.url = directories, mirrors, process, url

    def put(self, size, *, path=None, name="file.bin", seed=0, date=DATE, on=None):
        """By default a new path, on every mirror. Returns the path and the content."""
        path = path or f"/{next(_numbers)}-{name}"
        for number in range(len(self.mirrors)) if on is None else on:
            file = self.directories[number] / path[1:]
            content = write_file(file, size, seed)
            os.utime(file, (date, date))
        return path, content

    def check(self, path, content, headers=None):
        """Downloads it, and gives the response's headers."""
        reply = ask(self.url, path, headers)
        assert reply.status in {200, 206}, reply.body
        assert checksum(reply.body) == checksum(content)
        return reply.headers

    def reset(self):
        """Every mirror behaves, and is in use again."""
        for each in self.mirrors:
            each.behaviour = Behaviour()
        for number in range(len(self.mirrors)):
            path, _ = self.put(1, on=[number])
            wait_for(lambda path=path: ask(self.url, path).status == 200, "a mirror to be used")
        for each in self.mirrors:
            each.requests.clear()
            each.sent = each.most_at_once = 0

    def has_logged(self, number, why):
        """Whether the log gives that reason for a mirror."""
        about = (e for e in self.process.events() if e.get("url") == self.mirrors[number].url)
        return any(why in event.get("why", "") for event in about)

    def wait_for_reason(self, number, why):
        wait_for(lambda: self.has_logged(number, why), f"the log to say {why!r}")

    def metrics(self):
        """The monitor's samples that are of one server, by metric and by mirror's number."""
        page = self.process.monitor_address()
        numbers = {each.url.partition("//")[2]: n for n, each in enumerate(self.mirrors)}
        samples = re.findall(
            r'whittlecdn_(\w+){server="(.+)"} (.+)', ask(page, "/metrics").body.decode()
        )
        return {(name, numbers[server]): float(value) for name, server, value in samples}


@contextlib.contextmanager
def pool(home, count, *options, tls=None, **process_options):
    directories = [home / f"mirror-{number}" for number in range(count)]
    with contextlib.ExitStack() as stack:
        mirrors = [stack.enter_context(mirror(each, tls=tls)) for each in directories]
        upstreams = [f"--upstream={each.url}" for each in mirrors]
        process, url = stack.enter_context(serve(*upstreams, *options, **process_options))
        yield Pool(directories, mirrors, process, url)
        assert "Traceback" not in process.stderr, process.stderr
