"""A file whose digest is known: what its clients get when mirrors' copies of it are rotten."""

import asyncio
import base64
import hashlib

import pytest

from tests.delivery.cache.support import (
    BLOCK,
    FOR_A_DAY,
    MB,
    REVALIDATED,
    STORED,
    Disk,
    file_of,
    mirrors_of,
    put,
    ranged,
    rotten,
    sent_by,
    sha256,
    site,
    slow,
    status_of,
    with_digest,
)
from tests.delivery.virtual_site import DATE
from tests.support.virtual_time import in_virtual_time
from whittlecdn.delivery.servers.link import Difference

FILE, SMALL = file_of(2 * MB), file_of(100_000)
SIZE, STATED, CHECKSUMS = len(FILE.content), with_digest(FILE), {"/file": sha256(FILE)}
RATES = 1e6, 0.8e6, 0.6e6
"""So slow that even the last mirror is given a piece."""
WITH_ANY_CACHE = pytest.mark.parametrize("cache_size", [20 * MB, 0], ids=["cache", "no cache"])
MAINLY_WITH_A_CACHE = pytest.mark.parametrize("cache_size", [20 * MB, slow(0)])
FROM_EITHER = pytest.mark.parametrize(
    ("file", "checksums"), [(STATED, None), (FILE, CHECKSUMS)], ids=["header", "checksum"]
)


def with_rot(names, file=STATED):
    mirrors = mirrors_of({"/file": file}, RATES)
    put([mirror for mirror in mirrors if mirror.name in names], "/file", rotten(file))
    return mirrors


def corrupt(gateway):
    return "".join(sorted(n for n, why in gateway.blamed().items() if why == Difference.CORRUPT))


def in_base64(algorithm):
    return base64.b64encode(hashlib.new(algorithm, FILE.content).digest()).decode()


@WITH_ANY_CACHE
@FROM_EITHER
@pytest.mark.parametrize("names", [slow("a"), slow("c"), "ab"])
@in_virtual_time
async def test_rot_breaks_a_download_names_its_mirrors_and_spares_the_retry(
    cache_size, file, checksums, names
):
    async with site(with_rot(names, file), checksums=checksums, cache_size=cache_size) as gateway:
        first = await gateway.get("/file")
        assert first.body is None and len(first.received) < SIZE
        retry = await gateway.get("/file")
        assert retry.body == FILE.content
        assert corrupt(gateway) == names
    assert not cache_size or status_of(retry) == REVALIDATED


@pytest.mark.parametrize(
    "headers",
    [
        {"Repr-Digest": f"sha-512=:{in_base64('sha512')}:"},
        {"Digest": f"SHA-256={in_base64('sha256')}"},
        {"X-Goog-Hash": f"crc32c=AAAAAA==, md5={in_base64('md5')}"},
        {"X-Checksum-Sha1": hashlib.sha1(FILE.content).hexdigest()},
    ],
    ids=lambda headers: next(iter(headers)),
)
@in_virtual_time
async def test_each_kind_of_digest_header_is_checked(headers):
    file = FILE._replace(headers=headers)
    async with site(mirrors_of({"/sound": file, "/rotten": rotten(file)})[:1]) as gateway:
        assert (await gateway.get("/sound")).body == FILE.content
        assert (await gateway.get("/rotten")).body is None


@WITH_ANY_CACHE
@pytest.mark.parametrize("position", [0, SIZE - 1])
@in_virtual_time
async def test_one_wrong_bit_stops_every_client_of_a_crowd(cache_size, position):
    mirrors = mirrors_of({"/file": rotten(STATED, SIZE, position)}, [4e6])
    async with site(mirrors, cache_size=cache_size) as gateway:
        crowd = await asyncio.gather(*(gateway.get("/file", after_s=n / 10) for n in range(3)))
    assert all(got.body is None and len(got.received) < SIZE for got in crowd)


@WITH_ANY_CACHE
@in_virtual_time
async def test_the_client_of_a_small_file_never_notices_rot(cache_size):
    async with site(with_rot("ab", with_digest(SMALL)), cache_size=cache_size) as gateway:
        assert (await gateway.get("/file")).body == SMALL.content
        assert corrupt(gateway) == "ab"


@in_virtual_time
async def test_a_corrupt_copy_is_shunned_until_its_validators_change():
    async with site(mirrors := with_rot("a"), cache_size=0) as gateway:
        for _ in range(2):
            await gateway.get("/file")
        sent = mirrors[0].sent
        assert (await gateway.get("/file", after_s=100)).body == FILE.content
        assert mirrors[0].sent - sent <= BLOCK
        sent, mirrors[0].files["/file"] = mirrors[0].sent, STATED._replace(date=DATE + 1)
        assert (await gateway.get("/file", after_s=100)).body == FILE.content
        assert mirrors[0].sent - sent > 2 * BLOCK


@MAINLY_WITH_A_CACHE
@FROM_EITHER
@in_virtual_time
async def test_with_no_sound_copy_clients_get_502_until_one_is_mended(cache_size, file, checksums):
    mirrors = with_rot("abc", file)
    async with site(mirrors, checksums=checksums, cache_size=cache_size) as gateway:
        assert (await gateway.get("/file")).body is None
        assert (await gateway.get("/file")).status == 502
        put(mirrors, "/file", file)
        assert (await gateway.get("/file", after_s=100)).body == FILE.content


@MAINLY_WITH_A_CACHE
@pytest.mark.parametrize("file", [FILE, SMALL], ids=["large", "small"])
@pytest.mark.parametrize("others", [lambda file: file, with_digest], ids=["silent", "truthful"])
@in_virtual_time
async def test_a_mirror_that_lies_about_the_digest_cannot_stop_the_file(cache_size, file, others):
    mirrors = mirrors_of({"/file": others(file)}, RATES)
    mirrors[0].files["/file"] = file._replace(headers=with_digest(rotten(file)).headers)
    async with site(mirrors, cache_size=cache_size) as gateway:
        first, retry = [await gateway.get("/file") for _ in range(2)]
        assert first.body in {None, file.content} and retry.body == file.content
        assert (await gateway.get("/file", after_s=120)).body == file.content
        assert set(gateway.blamed()) == {"a"}


@pytest.mark.slow
@in_virtual_time
async def test_a_retry_gets_503_if_the_repair_takes_more_than_20_s():
    async with site(mirrors := with_rot("a")) as gateway:
        assert (await gateway.get("/file")).body is None
        for mirror in mirrors:
            mirror.rate = 5e4
        retry = await gateway.get("/file")
        assert (retry.status, round(retry.seconds)) == (503, 20)
        for mirror in mirrors:
            mirror.rate = 20e6
        assert (await gateway.get("/file")).body == FILE.content


@WITH_ANY_CACHE
@in_virtual_time
async def test_a_download_that_was_corrupt_cannot_be_resumed_for_ten_minutes(cache_size):
    async with site(with_rot("a"), cache_size=cache_size) as gateway:
        first = await gateway.get("/file")
        resuming = {"Range": f"bytes={len(first.received)}-"}
        assert (await gateway.get("/file", resuming)).status == 409
        again = await gateway.get("/file", resuming | {"If-Range": first.headers["ETag"]})
        assert (again.status, again.body) == (200, FILE.content)
        to_the_end = ranged(range(len(first.received), SIZE))
        assert (await gateway.get("/file", to_the_end)).status == 409
        await gateway.get("/file")
        statuses = [(await gateway.get("/file", it)).status for it in (to_the_end, resuming)]
        assert statuses == [206, 409]
        assert (await gateway.get("/file", resuming, after_s=600)).status == 206


@pytest.mark.parametrize(
    ("file", "checksums", "is_pooled"),
    [(FILE, CHECKSUMS, True), (STATED, None, True), (FILE, None, False)],
    ids=["checksum", "header", "neither"],
)
@in_virtual_time
async def test_a_digest_pools_copies_whatever_their_dates(file, checksums, is_pooled):
    mirrors = mirrors_of({}, [1e6] * 3)
    for number, mirror in enumerate(mirrors):
        mirror.files["/file"] = file._replace(date=DATE + number)
    async with site(mirrors, checksums=checksums) as gateway:
        assert (await gateway.get("/file")).body == FILE.content
    assert all(mirror.sent > BLOCK + 1 for mirror in mirrors) == is_pooled


@in_virtual_time
async def test_a_stale_mirrors_digest_does_not_overrule_the_others():
    new = file_of(SIZE, seed=1)
    mirrors = mirrors_of({"/file": new})
    mirrors[0].files["/file"] = STATED
    async with site(mirrors) as gateway:
        assert (await gateway.get("/file")).body == new.content


@in_virtual_time
async def test_a_file_that_was_kept_is_fetched_again_once_a_checksum_says_it_is_wrong(tmp_path):
    file = FILE._replace(headers=FOR_A_DAY)
    async with site(mirrors := mirrors_of({"/file": rotten(file)}), state_dir=tmp_path) as gateway:
        await gateway.get("/file")
    put(mirrors, "/file", file)
    async with site(mirrors, state_dir=tmp_path, checksums=CHECKSUMS) as gateway:
        got = await gateway.get("/file")
    assert (status_of(got), got.body) == (STORED, FILE.content)


@pytest.mark.parametrize("rot_at", [None, 0, SIZE - 1], ids=["sound", "rot kept", "rot passed"])
@in_virtual_time
async def test_a_download_is_still_verified_when_the_disk_fills_up_halfway(rot_at):
    file = STATED if rot_at is None else rotten(STATED, SIZE, rot_at)
    with Disk().mounted() as disk:
        async with site(mirrors_of({"/file": file}, [1e6])) as gateway:
            disk.fill_up_after(SIZE // 2)
            got = await gateway.get("/file")
            assert gateway.logged("cannot cache")
    assert got.body == (FILE.content if rot_at is None else None)


@in_virtual_time
async def test_a_range_of_a_verified_file_is_of_the_verified_bytes():
    async with site(mirrors := with_rot("")) as gateway:
        await gateway.get("/file")
        put(mirrors, "/file", rotten(STATED))
        assert (await gateway.get("/file", ranged(range(MB)))).body == FILE.content[:MB]


@in_virtual_time
async def test_ranges_are_not_checked_but_a_file_that_they_fill_is_repaired_unasked():
    async with site(mirrors := with_rot("a")) as gateway:
        halves = [await gateway.get("/file", ranged(range(at, at + MB))) for at in (0, MB)]
        assert len(halves[0].body) == MB and halves[0].body != FILE.content[:MB]
        await asyncio.sleep(20)
        assert corrupt(gateway) == "a"
        sent = sent_by(mirrors)
        assert (await gateway.get("/file", ranged(range(MB)))).body == FILE.content[:MB]
        assert sent_by(mirrors) - sent < 10


@WITH_ANY_CACHE
@in_virtual_time
async def test_a_range_that_is_the_whole_file_is_verified(cache_size):
    async with site(with_rot("a"), cache_size=cache_size) as gateway:
        got = await gateway.get("/file", {"Range": "bytes=0-"})
    assert (got.status, got.body) == (206, None)
