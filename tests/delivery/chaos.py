"""Deterministic simulation: a seed chooses three mirrors, what goes wrong with one, and when.

python -m tests.delivery.chaos FIRST [LAST]    # replays a seed, or runs a range of them

The other two are sound, and agree. Then:

1. No client completes a response with bytes that those two never had. The manual's exceptions are
   rotten bytes under the right validators, and a small, ordinary answer from a mirror whose record
   is clean. An audit must catch the second.
2. Every request is answered within 3 s of the time that the quicker of the two would take. A
   response breaks off only if rotten bytes are discovered once it has begun, and only a request
   to resume such a one is refused.
3. The log never says that one of the two differs.
"""

import asyncio
import gzip
import math
import sys
from collections import Counter
from dataclasses import replace
from email.utils import parsedate_to_datetime
from random import Random

from tests.delivery.virtual_site import DATE, File, Response, VirtualMirror, now, response_for, site
from tests.support.virtual_time import run_in_virtual_time

SMALL_BYTES, SLACK_S, STORM_S = 2**18, 3.0, 8.0
NOISE = Random(0).randbytes(2_000_000)
NOWHERE = ["/nowhere.bin", "/nowhere", "/nowhere.html", "/nowhere/"]


def log_uniform(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_content(rng, size):
    start = rng.randrange(len(NOISE) - size)
    return NOISE[start : start + size]


def random_files(rng):
    sizes = {f"/small-{number}.bin": log_uniform(rng, 100, SMALL_BYTES) for number in range(5)}
    sizes |= {f"/large-{number}.bin": rng.uniform(SMALL_BYTES, 1_200_000) for number in range(3)}
    sizes |= {"/dists/Release": 2000, "/edge.bin": rng.choice([0, 1, SMALL_BYTES, SMALL_BYTES + 1])}
    files = {path: File(random_content(rng, int(size))) for path, size in sizes.items()}
    return files | {"/index.html": File(random_content(rng, 3000), media_type="text/html")}


# Each of these makes a fault for a `VirtualMirror`.


def sending(**changes):
    return lambda _, file, wanted: replace(response_for(file, wanted), **changes)


def answering(status, **headers):
    return lambda *_: Response(status, {"Content-Length": 0, **headers})


def holding(change):
    return lambda _, file, wanted: response_for(file and change(file), wanted)


def editing(edit):
    def fault(_, file, wanted):
        response = response_for(file, wanted)
        if response.status == 206:
            edit(response)
        return response

    return fault


def on_some_paths(rng, fault):
    salt = rng.random()
    return lambda path, *asked: (
        fault(path, *asked) if Random(f"{salt} {path}").random() < 0.5 else response_for(*asked)
    )


def maintenance(rng):
    media_type = rng.choice(["text/html", "text/html; charset=utf-8", "text/plain"])
    page = File(b"Back soon. " * 20, rng.choice([None, DATE + 3600]), media_type)
    has_ranges = rng.random() < 0.5
    return lambda _, __, wanted: response_for(page, wanted if has_ranges else None)


def truncated(rng):
    share, date = rng.choice([0, 0.1, 0.5, 0.99]), DATE + rng.choice([0, 60])
    return holding(
        lambda f: f._replace(content=f.content[: int(share * len(f.content))], date=date)
    )


def out_of_sync(rng, by_s):
    more, date = rng.choice([b"", b"more"]), DATE + by_s
    return holding(lambda file: file._replace(content=file.content[::-1] + more, date=date))


def range_as_200(rng):
    dropped = rng.choice([[], ["Content-Range"], ["Content-Range", "Content-Length"]])

    def edit(response):
        response.status = 200
        for name in dropped:
            del response.headers[name]

    return editing(edit)


def compressing(_, file, __):
    response = response_for(file and file._replace(content=gzip.compress(file.content, 0)), None)
    response.headers["Content-Encoding"] = "gzip"
    return response


def stating(name, value):
    return editing(lambda response: response.headers.update({name: value}))


FAULTS = {
    "freezes": lambda _: sending(delay_s=3600),
    "is slow": lambda rng: sending(delay_s=rng.uniform(0.5, 8)),
    "hangs up": lambda _: answering(None),
    "crawls": lambda rng: sending(rate=log_uniform(rng, 1, 200_000)),
    "stalls": lambda rng: sending(stall_after=rng.choice([0, 1000, 100_000])),
    "cuts bodies": lambda rng: sending(cut_after=rng.choice([0, 1000, 100_000])),
    "fails": lambda rng: answering(rng.choice([400, 401, 403, 404, 500, 502])),
    "asks for a pause": lambda rng: answering(
        rng.choice([429, 503]), **rng.choice([{}, {"Retry-After": 1}, {"Retry-After": 20}])
    ),
    "shows a maintenance page": maintenance,
    "has truncated files": truncated,
    "is behind": lambda rng: out_of_sync(rng, -60),
    "is ahead": lambda rng: out_of_sync(rng, 60),
    "answers ranges with 200": range_as_200,
    "ignores Range": lambda _: lambda _, file, __: response_for(file, None),
    "sends another range": lambda _: lambda _, file, __: response_for(file, "bytes=7-99"),
    "states an absurd length": lambda _: stating("Content-Range", f"bytes 0-0/{10**19}"),
    "compresses": lambda _: compressing,
    "sends no validators": lambda _: holding(lambda file: file._replace(date=None)),
    "rots": lambda _: holding(lambda file: file._replace(content=file.content[::-1])),
}


class Chaos:
    def __init__(self, seed):
        self.rng = rng = Random(seed)
        self.files = random_files(rng)
        self.mirrors = [
            VirtualMirror(
                name, self.files, log_uniform(rng, 0.002, 0.4), log_uniform(rng, 4e6, 5e7)
            )
            for name in "abc"
        ]
        self.other, *self.sound = rng.sample(self.mirrors, 3)
        self.other.delay_s /= rng.choice([1, 20])
        self.has_rotted, self.cut_for_rot = False, set()
        self.kinds, self.excused, self.outcomes = [], {}, []

    async def run(self):
        rng = self.rng
        authority = {"authority": f"http://{self.sound[0].name}"} if rng.random() < 0.1 else {}
        async with site(self.mirrors, **authority) as self.site:
            # So that the other mirror has a clean record to abuse.
            for path in rng.sample(list(self.files), rng.choice([0, 3])):
                await self._request(0.5, path, None)
            async with asyncio.TaskGroup() as tasks:
                starts = [
                    rng.choice([0, rng.uniform(0, STORM_S)]) for _ in range(rng.randint(1, 2))
                ]
                for start_s in starts:
                    kind = rng.choice(list(FAULTS))
                    fault = FAULTS[kind](rng)
                    if rng.random() < 0.25 and kind != "shows a maintenance page":
                        fault = on_some_paths(rng, fault)
                    tasks.create_task(self._go_wrong(start_s, kind, fault))
                for _ in range(rng.randint(6, 16)):
                    at_s = rng.choice([0.001, *[rng.uniform(0, STORM_S)] * 9])
                    tasks.create_task(self._request(at_s, *self._random_request()))
            await self._check_audit()
            blamed = self.site.blamed().keys() - {self.other.name}
            assert self.has_rotted or not blamed, f"a sound mirror is blamed: {self.site.blamed()}"

    def _random_request(self):
        path = self.rng.choice([*self.files, *self.files, *NOWHERE])
        size = len(self.files[path].content) if path in self.files else 0
        return path, self.rng.randrange(size) if size > 1 and self.rng.random() < 0.2 else None

    async def _go_wrong(self, after_s, kind, fault):
        await asyncio.sleep(after_s)
        self.other.fault = fault
        self.kinds.append(kind)
        self.has_rotted |= kind == "rots"

    async def _request(self, after_s, path, start):
        await asyncio.sleep(after_s)
        # Until it has been seen to agree, and once it has been caught, its record is not clean.
        is_caught = self.site.blamed().get(self.other.name) not in {None, "it lacks the file"}
        was_clean = bool(self.other.requests) and not is_caught
        got = await self.site.get(path, (start and {"Range": f"bytes={start}-"}) or {})
        self.outcomes.append((path, got.status, round(now(), 6)))
        what = f"{path} from {start}, {got.status}, beside a mirror that {self.kinds}"
        content = self.files[path].content if path in self.files else None
        wanted = content and content[start if got.status == 206 else 0 :]
        if got.status in {200, 206, 416} and got.body is not None and got.body != wanted:
            if was_clean and self._looks_ordinary(path, got):
                self.excused[path] = self.other.fault
            else:
                assert self.has_rotted, f"wrong bytes: {what}"
        else:
            is_answered = got.status == 404 if content is None else got.body == wanted
            is_cut_for_rot = self.has_rotted and got.body is None and self.site.blamed()
            if is_cut_for_rot:
                self.cut_for_rot.add(path)
            is_refused = got.status == 409 and start and path in self.cut_for_rot
            is_right = is_answered or is_cut_for_rot or is_refused
            assert is_right, f"no answer: {what}: {got.body!r:.100}"
        own_s = min(each.delay_s + len(wanted or b"") / each.rate for each in self.sound)
        assert got.seconds <= SLACK_S + own_s, f"a long wait, of {got.seconds:.1f} s: {what}"

    def _looks_ordinary(self, path, got):
        size = got.headers.get("Content-Range", "").partition("/")[2] or len(got.body)
        date = got.headers.get("Last-Modified")
        # A mirror that is ahead holds the same bytes of so short a file, and is seconded on it.
        is_tiny_seen = any(
            p == "/edge.bin" and len(self.files[p].content) < 2 for p, *_ in self.outcomes
        )
        return (
            0 < int(size) <= SMALL_BYTES
            and (date and (is_tiny_seen or parsedate_to_datetime(date).timestamp() <= DATE))
            and (got.status == 416 or got.headers["Content-Type"] == "application/octet-stream")
            and not path.endswith("Release")
        )

    async def _check_audit(self):
        for path, fault in self.excused.items():
            if fault is self.other.fault and not self.has_rotted:
                for _ in range(2):
                    await asyncio.sleep(SLACK_S)
                    got = await self.site.get(path)
                is_right = (
                    got.body == self.files[path].content
                    if path in self.files
                    else got.status == 404
                )
                assert is_right, f"no audit caught {path}, from a mirror that {self.kinds}"


def run_seed(seed):
    chaos = Chaos(seed)
    try:
        run_in_virtual_time(chaos.run())
    except Exception as caught:
        error = caught.exceptions[0] if isinstance(caught, ExceptionGroup) else caught
        error.add_note(f"replay with: python -m tests.delivery.chaos {seed}")
        raise error from None
    return chaos


if __name__ == "__main__":
    seeds, totals = range(int(sys.argv[1]), int(sys.argv[-1]) + 1), Counter()
    for seed in seeds:
        chaos = run_seed(seed)
        totals.update(requests=len(chaos.outcomes), excused=len(chaos.excused))
    print(f"{len(seeds)} seeds passed: {dict(totals)}")
