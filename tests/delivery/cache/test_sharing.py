"""Each byte is fetched once, however many clients want it and in whatever order."""

import asyncio

import pytest

from tests.delivery.cache.support import (
    BLOCK,
    COLLAPSED,
    FOR_A_DAY,
    HIT,
    MB,
    PARTIAL,
    REVALIDATED,
    STORED,
    Generated,
    block_files,
    file_of,
    mirrors_of,
    parts_of,
    put,
    ranged,
    sent_by,
    site,
    slow,
    status_of,
)
from tests.delivery.chaos import answering
from tests.delivery.virtual_site import File, response_for
from tests.support.virtual_time import in_virtual_time

FILE = file_of(4 * MB)
SIZE, FILES = len(FILE.content), {"/file": FILE}
SLOW = 1e6, 0.6e6, 0.4e6
"""Together they take two seconds."""
ONCE = SIZE + 4 * BLOCK
"""At first each mirror is asked for a block, and a piece or two may be given up as late."""


def ignoring_ranges(_, file, __):
    return response_for(file, None)


def queue_length(gateway):
    return gateway.gateway._queues.dispatcher("all").agent.transfer.ledger.length


@in_virtual_time
async def test_a_crowd_costs_one_fetch_and_takes_as_long_as_one_client():
    async with site(mirrors_of(FILES, SLOW)) as gateway:
        alone = await gateway.get("/file")
    async with site(mirrors := mirrors_of(FILES, SLOW)) as gateway:
        crowd = await asyncio.gather(*(gateway.get("/file", after_s=n / 20) for n in range(20)))
    assert all(got.body == FILE.content for got in crowd)
    assert [status_of(got) for got in crowd] == [STORED] + [COLLAPSED] * 19
    assert sent_by(mirrors) < ONCE and all(mirror.sent > BLOCK for mirror in mirrors)
    assert max(got.first_byte_s for got in crowd) < 1
    assert max(n / 20 + got.seconds for n, got in enumerate(crowd)) < 1.25 * alone.seconds


@pytest.mark.slow
@in_virtual_time
async def test_a_crowd_for_a_large_file_costs_at_most_a_twentieth_more_than_the_file():
    size = 40 * MB
    async with site(mirrors := mirrors_of({"/file": File(Generated(size))})) as gateway:
        crowd = await asyncio.gather(*(gateway.get("/file", after_s=n / 5) for n in range(5)))
    assert all(got.body == Generated(size)[:] for got in crowd)
    assert sent_by(mirrors) < 1.05 * size


@in_virtual_time
async def test_a_crowd_for_a_small_file_costs_one_fetch():
    async with site(mirrors := mirrors_of({"/small": file_of(50_000)}, [1e6])) as gateway:
        crowd = await asyncio.gather(*(gateway.get("/small") for _ in range(20)))
    assert {got.body for got in crowd} == {file_of(50_000).content}
    assert sent_by(mirrors) == 50_000


@in_virtual_time
async def test_a_late_client_catches_up_from_the_disk():
    async with site(mirrors_of(FILES, SLOW)) as gateway:
        first, late = await asyncio.gather(gateway.get("/file"), gateway.get("/file", after_s=1.5))
    assert late.body == FILE.content
    assert 1.5 + late.seconds == pytest.approx(first.seconds, abs=0.05)


@in_virtual_time
async def test_a_slow_client_holds_up_neither_the_fill_nor_another_client():
    async with site(mirrors := mirrors_of(FILES)) as gateway:
        behind, quick = await asyncio.gather(
            gateway.get("/file", rate=2e5), gateway.get("/file", after_s=0.05)
        )
    assert behind.body == quick.body == FILE.content
    assert quick.seconds < 0.5 and behind.seconds > 15
    assert sent_by(mirrors) < ONCE


@in_virtual_time
async def test_a_second_process_reads_the_blocks_that_the_first_has_written_since(tmp_path):
    mirrors, start, end = mirrors_of(FILES, [5e5]), range(BLOCK), range(MB, MB + BLOCK)
    async with site(mirrors, state_dir=tmp_path) as one, site(mirrors, state_dir=tmp_path) as two:
        for gateway in one, two:
            await gateway.get("/file", ranged(start))
        filling = asyncio.create_task(one.get("/file"))
        got = await two.get("/file", ranged(end), after_s=4)
        assert not filling.done() and (await filling).body == FILE.content
    assert got.body == FILE.content[end.start : end.stop]
    assert len(block_files(tmp_path)) == 1


@in_virtual_time
async def test_a_fill_outlives_the_client_that_began_it():
    async with site(mirrors := mirrors_of(FILES, SLOW)) as gateway:
        gone, other = await asyncio.gather(
            gateway.get("/file", most=MB), gateway.get("/file", after_s=0.3)
        )
    assert gone.body is None and other.body == FILE.content
    assert sent_by(mirrors) < ONCE


@in_virtual_time
async def test_a_fill_stops_when_no_one_wants_the_rest_and_resuming_fetches_only_that():
    file = file_of(12 * MB)
    async with site(mirrors := mirrors_of({"/file": file}, SLOW)) as gateway:
        start = await gateway.get("/file", most=MB)
        await asyncio.sleep(20)
        assert sent_by(mirrors) < 7 * MB
        resuming = {"Range": f"bytes={len(start.received)}-", "If-Range": start.headers["ETag"]}
        rest = await gateway.get("/file", resuming)
        assert status_of(rest) == PARTIAL and start.received + rest.body == file.content
        assert status_of(await gateway.get("/file", most=1)) == REVALIDATED
    assert sent_by(mirrors) - len(file.content) < ONCE - SIZE


@pytest.mark.parametrize("step", [1, slow(-1)])
@in_virtual_time
async def test_sixteen_ranges_at_once_fetch_each_block_once(step):
    spans = [range(start, start + SIZE // 16) for start in range(0, SIZE, SIZE // 16)][::step]
    async with site(mirrors := mirrors_of(FILES, SLOW)) as gateway:
        parts = await asyncio.gather(*(gateway.get("/file", ranged(span)) for span in spans))
        assert b"".join(got.body for got in parts[::step]) == FILE.content
        assert status_of(await gateway.get("/file")) == REVALIDATED
    assert sent_by(mirrors) < ONCE


@in_virtual_time
async def test_ranges_without_an_end_that_are_cut_off_fetch_each_block_once():
    """As download managers split a file."""
    starts = range(0, SIZE, MB)
    async with site(mirrors := mirrors_of(FILES, SLOW)) as gateway:
        parts = await asyncio.gather(
            *(gateway.get("/file", {"Range": f"bytes={at}-"}, most=MB) for at in starts)
        )
    assert b"".join(got.received[:MB] for got in parts) == FILE.content
    assert sent_by(mirrors) < ONCE


@in_virtual_time
async def test_a_range_at_the_end_of_a_huge_file_fetches_and_keeps_only_its_blocks():
    content = Generated(100 * 10**9)
    async with site(mirrors := mirrors_of({"/huge": File(content)})) as gateway:
        first, again = [await gateway.get("/huge", {"Range": "bytes=-1000"}) for _ in range(2)]
    assert first.body == again.body == content[-1000:]
    assert (status_of(first), status_of(again)) == (STORED, REVALIDATED)
    assert sent_by(mirrors) < BLOCK + 100


@in_virtual_time
async def test_several_ranges_in_one_request_mix_kept_blocks_with_missing_ones():
    spans = [range(10, 20), range(2000, 3000), range(MB, MB + 2 * BLOCK), range(SIZE - 5, SIZE)]
    wanted = [(span.start, FILE.content[span.start : span.stop]) for span in spans]
    async with site(mirrors := mirrors_of(FILES)) as gateway:
        await gateway.get("/file", ranged(range(MB + BLOCK, MB + BLOCK + 1)))
        for status in PARTIAL, REVALIDATED:
            got = await gateway.get("/file", ranged(*spans))
            assert (status_of(got), parts_of(got)) == (status, wanted)
    assert sent_by(mirrors) < 5 * BLOCK


@in_virtual_time
async def test_a_mirror_without_ranges_is_shared_too_and_then_ranges_are_served():
    (mirror,) = mirrors_of({"/file": file_of(SIZE, headers=FOR_A_DAY)}, [2e6])
    mirror.fault = ignoring_ranges
    async with site([mirror]) as gateway:
        crowd = await asyncio.gather(*(gateway.get("/file") for _ in range(5)))
        part = await gateway.get("/file", ranged(range(MB, MB + 10)))
    assert all(got.body == FILE.content for got in crowd)
    assert (status_of(part), part.body) == (HIT, FILE.content[MB : MB + 10])
    assert mirror.sent < 1.2 * SIZE


@in_virtual_time
async def test_a_fill_goes_on_when_a_mirror_dies():
    async with site(mirrors := mirrors_of(FILES, SLOW)) as gateway:
        crowd = asyncio.gather(*(gateway.get("/file") for _ in range(3)))
        await asyncio.sleep(0.5)
        mirrors[0].fault = answering(None)
        assert all(got.body == FILE.content for got in await crowd)


@in_virtual_time
async def test_a_file_replaced_during_a_fill_breaks_off_and_the_retry_gets_the_new_one():
    new = file_of(SIZE, seed=1)
    async with site(mirrors := mirrors_of(FILES, SLOW)) as gateway:
        crowd = asyncio.gather(*(gateway.get("/file") for _ in range(3)))
        await asyncio.sleep(0.5)
        put(mirrors, "/file", new)
        for got in await crowd:
            assert got.body is None and FILE.content.startswith(got.received)
        assert (await gateway.get("/file")).body == new.content


@pytest.mark.parametrize(("clients", "is_first"), [slow(1, False), (16, True)])
@in_virtual_time
async def test_a_file_goes_before_those_of_half_its_size_if_many_wait_for_it(clients, is_first):
    halves = dict.fromkeys(["/0", "/1"], file_of(SIZE))
    async with site(mirrors_of({"/file": file_of(2 * SIZE)} | halves, [8e6])) as gateway:
        *others, last = await asyncio.gather(
            *(gateway.get(path, after_s=0.01) for path in halves),
            *(gateway.get("/file") for _ in range(clients)),
        )
    times_s = sorted(got.seconds for got in others[: len(halves)])
    assert last.seconds < times_s[0] if is_first else last.seconds > times_s[-1]


@in_virtual_time
async def test_the_queue_counts_each_client_until_its_bytes_are_on_disk():
    async with site(mirrors_of(FILES, [2e6])) as gateway:
        clients = asyncio.gather(
            *(gateway.get("/file", rate=4e5) for _ in range(3)), gateway.get("/file", most=MB)
        )
        lengths = []
        for wait_s in 0.3, 1.4, 2:
            await asyncio.sleep(wait_s)
            lengths.append(queue_length(gateway))
        assert lengths == [4, 3, 0] and not clients.done()
        await clients


@in_virtual_time
async def test_a_hit_neither_enters_the_queue_nor_takes_a_mirrors_rate():
    files = FILES | {"/kept": file_of(2 * MB, headers=FOR_A_DAY)}
    async with site(mirrors := mirrors_of(files, SLOW)) as gateway:
        await gateway.get("/kept")
        miss = asyncio.create_task(gateway.get("/file"))
        hits = asyncio.gather(*(gateway.get("/kept", rate=2e6) for _ in range(3)))
        before = [mirror.requests.count("/kept") for mirror in mirrors]
        await asyncio.sleep(0.5)
        assert queue_length(gateway) == 1
        assert {status_of(got) for got in await hits} == {HIT}
        assert (await miss).seconds < 2.5
    assert [mirror.requests.count("/kept") for mirror in mirrors] == before


@in_virtual_time
async def test_with_a_size_of_zero_nothing_is_shared_or_written(tmp_path):
    async with site(mirrors := mirrors_of(FILES), state_dir=tmp_path, cache_size=0) as gateway:
        for got in await asyncio.gather(gateway.get("/file"), gateway.get("/file")):
            assert got.body == FILE.content and "Cache-Status" not in got.headers
    assert sent_by(mirrors) > 1.9 * SIZE
    assert not list(tmp_path.glob("files-*"))
