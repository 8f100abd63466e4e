"""The room that the cache takes, and what it makes of a disk that fails or has been damaged."""

import asyncio
import contextlib
import errno
import os
import shutil
import sqlite3

import pytest

from tests.delivery.cache.support import (
    BLOCK,
    FOR_A_DAY,
    HIT,
    MB,
    PAGE,
    PARTIAL,
    PASSED,
    STORED,
    Disk,
    block_files,
    bytes_on_disk,
    file_of,
    kept_paths,
    mirrors_of,
    overwrite,
    purge,
    put,
    ranged,
    sent_by,
    site,
    slow,
    status_of,
    with_digest,
)
from tests.delivery.chaos import answering
from tests.support.virtual_time import in_virtual_time
from whittlecdn.delivery.cache import store
from whittlecdn.delivery.cache.directory import CacheDirectory
from whittlecdn.delivery.cache.disk import PAUSE_S

FILE = file_of(2 * MB, headers=FOR_A_DAY)
SIZE, FILES = len(FILE.content), {"/file": FILE}


def many(count, size):
    return {f"/{number}": file_of(size, number, FOR_A_DAY) for number in range(count)}


async def statuses(gateway, paths):
    return [status_of(await gateway.get(path)) for path in paths]


async def keep(files, state_dir):
    """The mirrors, as if they had sent nothing, once a gateway has kept the files and stopped."""
    async with site(mirrors_of(files), state_dir=state_dir) as gateway:
        assert set(await statuses(gateway, files)) == {STORED}
    return mirrors_of(files)


def index_in(state_dir):
    return state_dir / "files-1" / "index.sqlite"


def change_index(state_dir, statement):
    with contextlib.closing(sqlite3.connect(index_in(state_dir), isolation_level=None)) as index:
        index.execute(statement)


@pytest.mark.parametrize("size", [4096, 300_000])
@in_virtual_time
async def test_the_files_on_disk_never_outgrow_the_size(tmp_path, size):
    files, capacity = many(15, size), 6 * size
    async with site(mirrors_of(files)[:1], state_dir=tmp_path, cache_size=capacity) as gateway:
        used = []
        for path, file in files.items():
            assert (await gateway.get(path)).body == file.content
            used.append(bytes_on_disk(tmp_path))
    assert capacity / 2 < max(used) <= capacity


@in_virtual_time
async def test_fills_that_fail_within_a_block_leave_nothing_uncounted_on_disk(tmp_path):
    files = many(8, 2 * BLOCK)
    (mirror,) = mirrors_of(files, [1e6])
    with Disk().mounted() as disk:
        async with site([mirror], state_dir=tmp_path, cache_size=3 * BLOCK) as gateway:
            # The index's small writes succeed, but not the end of a block.
            disk.accepts = lambda size: size if size <= PAGE else max(size - 2 * PAGE, 0)
            for path in files:
                assert (await gateway.get(path, after_s=11)).body == files[path].content
    assert bytes_on_disk(tmp_path) <= 3 * BLOCK


@in_virtual_time
async def test_the_least_recently_used_goes_first_but_a_scan_spares_the_popular(tmp_path):
    paths = list(files := many(30, 100_000))
    async with site(mirrors_of(files)[:1], state_dir=tmp_path, cache_size=MB) as gateway:
        await statuses(gateway, paths[:5] * 2 + paths[5:])
        assert set(kept_paths(tmp_path)) == {*paths[:5], *paths[-4:]}
        assert await statuses(gateway, paths[:5]) == [HIT] * 5


@in_virtual_time
async def test_popular_files_leave_a_fifth_of_the_space_for_new_ones(tmp_path):
    paths = list(files := many(11, 100_000))
    async with site(mirrors_of(files)[:1], state_dir=tmp_path, cache_size=MB) as gateway:
        await statuses(gateway, paths[:9] * 2)
        assert await statuses(gateway, paths[9:] * 2) == [STORED, STORED, HIT, HIT]


@in_virtual_time
async def test_a_file_that_is_being_read_is_not_evicted():
    others = many(4, MB)
    async with site(mirrors_of(FILES | others), cache_size=3.5 * MB) as gateway:
        reading = asyncio.create_task(gateway.get("/file", rate=2e5))
        await asyncio.sleep(0.5)
        assert await statuses(gateway, others) == [STORED] * 4
        assert (await reading).body == FILE.content
        assert status_of(await gateway.get("/file")) == HIT


@in_virtual_time
async def test_a_file_for_which_readers_leave_no_room_is_served_all_the_same(tmp_path):
    mirrors = mirrors_of(FILES | {"/other": FILE})
    async with site(mirrors, state_dir=tmp_path, cache_size=3.5 * MB) as gateway:
        reading = asyncio.create_task(gateway.get("/file", rate=2e5))
        assert (await gateway.get("/other", after_s=0.5)).body == FILE.content
        assert bytes_on_disk(tmp_path) <= 3.5 * MB
        assert (await reading).body == FILE.content


@in_virtual_time
async def test_a_smaller_size_takes_effect_soon_after_a_start(tmp_path):
    mirrors = await keep(many(10, 100_000), tmp_path)
    async with site(mirrors, state_dir=tmp_path, cache_size=350_000):
        await asyncio.sleep(2)
    assert kept_paths(tmp_path) == ["/7", "/8", "/9"] and len(block_files(tmp_path)) == 3


@in_virtual_time
async def test_a_file_larger_than_the_cache_is_passed_through_with_one_warning():
    async with site(mirrors_of(FILES | many(1, 1000)), cache_size=MB) as gateway:
        await gateway.get("/0")
        for _ in range(2):
            got = await gateway.get("/file")
            assert (status_of(got), got.body) == (PASSED, FILE.content)
        assert len(gateway.logged("a file is larger than the cache")) == 1
        assert status_of(await gateway.get("/0")) == HIT


@in_virtual_time
async def test_ranges_of_a_file_larger_than_the_cache_are_kept_up_to_a_fifth_of_it():
    file = file_of(4 * MB, headers=FOR_A_DAY)
    async with site(mirrors_of({"/file": file}), cache_size=3 * MB) as gateway:
        asked = [ranged(range(at, at + 10)) for at in (0, MB, 2 * MB)] * 2
        found = [status_of(await gateway.get("/file", headers)) for headers in asked]
    assert found == [STORED, PARTIAL, PASSED, HIT, HIT, PASSED]


@in_virtual_time
async def test_a_purge_takes_effect_at_once_and_lets_downloads_finish(tmp_path):
    async with site(mirrors_of(FILES, [1e6]), state_dir=tmp_path) as gateway:
        filling = asyncio.create_task(gateway.get("/file"))
        await asyncio.sleep(1)
        assert purge(tmp_path, "*") == ["/file"]
        assert status_of(await gateway.get("/file")) == STORED
        assert (await filling).body == FILE.content
    assert len(block_files(tmp_path)) == 1


@pytest.mark.parametrize("error", [errno.ENOSPC, errno.EROFS, errno.EIO], ids=errno.errorcode.get)
@pytest.mark.parametrize("room", [slow(0), MB])
@in_virtual_time
async def test_downloads_go_on_when_the_disk_fails_and_are_kept_once_it_is_mended(error, room):
    with Disk().mounted() as disk:
        async with site(mirrors_of(FILES | many(1, 1000))) as gateway:
            await gateway.get("/0")
            disk.error = error
            disk.fill_up_after(room)
            for got in await asyncio.gather(*(gateway.get("/file", after_s=s) for s in (0, 0, 15))):
                assert got.body == FILE.content
            assert status_of(await gateway.get("/0")) == HIT
            assert len(gateway.logged("cannot cache")) == 1
            disk.mend()
            await asyncio.sleep(11)
            assert (await statuses(gateway, ["/file"] * 2))[1] == HIT


@in_virtual_time
async def test_after_a_kill_complete_blocks_are_kept_and_the_rest_is_fetched(tmp_path):
    async with site(mirrors_of(FILES, [1e6]), state_dir=tmp_path / "killed") as gateway:
        await gateway.get("/file", most=MB)
        shutil.copytree(tmp_path / "killed", tmp_path / "left")
    async with site(mirrors := mirrors_of(FILES), state_dir=tmp_path / "left") as gateway:
        got = await gateway.get("/file")
    assert (status_of(got), got.body) == (PARTIAL, FILE.content)
    assert sent_by(mirrors) < MB + BLOCK


@pytest.mark.parametrize(
    "file", [slow(FILE, id="plain"), pytest.param(with_digest(FILE), id="verified")]
)
@pytest.mark.parametrize(
    ("position", "damage"),
    [
        pytest.param(0, b"rot", id="first block"),
        pytest.param(SIZE - 3, b"rot", id="last block"),
        pytest.param(BLOCK, FILE.content[:BLOCK], id="misplaced block"),
        pytest.param(SIZE + 8, bytes(8), id="lost slot"),
        pytest.param(SIZE + 10, b"rot", id="wrong slot"),
    ],
)
@in_virtual_time
async def test_a_damaged_block_is_fetched_again_within_a_response(tmp_path, file, position, damage):
    mirrors = await keep({"/file": file}, tmp_path)
    overwrite(*block_files(tmp_path), position, damage)
    async with site(mirrors, state_dir=tmp_path) as gateway:
        for _ in range(2):
            assert (await gateway.get("/file")).body == FILE.content
    assert 0 < sent_by(mirrors) < 2 * BLOCK


@pytest.mark.parametrize("is_changed", [True, False], ids=["changed", "outage"])
@in_virtual_time
async def test_a_damaged_block_that_cannot_be_had_again_breaks_off(tmp_path, is_changed):
    mirrors = await keep(FILES, tmp_path)
    overwrite(*block_files(tmp_path), MB, b"rot")
    put(mirrors, "/file", new := file_of(SIZE, seed=1))
    for mirror in () if is_changed else mirrors:
        mirror.fault = answering(None)
    async with site(mirrors, state_dir=tmp_path) as gateway:
        got = await gateway.get("/file")
        assert got.body is None and FILE.content.startswith(got.received)
        assert not is_changed or (await gateway.get("/file")).body == new.content


@in_virtual_time
async def test_a_block_that_stops_being_readable_is_fetched_again(monkeypatch):
    def unreadable(*_):
        raise OSError(errno.EIO, "Input/output error")

    async with site(mirrors_of(files := many(1, 1000))) as gateway:
        await gateway.get("/0")
        monkeypatch.setattr(os, "pread", unreadable)
        for _ in range(3):
            assert (await gateway.get("/0")).body == files["/0"].content
        monkeypatch.undo()
        await gateway.get("/0", after_s=2 * PAUSE_S)
        assert status_of(await gateway.get("/0")) == HIT


@in_virtual_time
async def test_past_its_share_of_open_files_it_passes_files_through(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "raise_open_file_limit", lambda: 2 * 8)
    files = many(5, MB)
    with Disk().mounted() as disk:
        async with site(mirrors_of(files), state_dir=tmp_path) as gateway:
            reading = asyncio.gather(*(gateway.get(path, rate=2e5) for path in files))
            await asyncio.sleep(1)
            assert len(disk.open_files) == 2
            got = await reading
            assert [it.body for it in got] == [file.content for file in files.values()]
            assert sorted(map(status_of, got)) == [PASSED] * 3 + [STORED] * 2
            await statuses(gateway, files)
            assert await statuses(gateway, files) == [HIT] * 5


@in_virtual_time
async def test_a_lost_folder_costs_only_its_files(tmp_path):
    mirrors = await keep(FILES, tmp_path)
    shutil.rmtree(block_files(tmp_path)[0].parent)
    async with site(mirrors, state_dir=tmp_path) as gateway:
        assert await statuses(gateway, ["/file"] * 2) == [STORED, HIT]
        assert not gateway.logged("cannot cache")
    assert kept_paths(tmp_path) == ["/file"]


@in_virtual_time
async def test_a_request_in_the_middle_of_a_purge_leaves_nothing_unlisted(tmp_path):
    directory = CacheDirectory(tmp_path)
    async with site(mirrors_of(many(1, 1000)), state_dir=tmp_path) as gateway:
        await gateway.get("/0")
        [file] = block_files(tmp_path)
        directory.delete([file.name])
        await gateway.get("/0")
        with contextlib.closing(directory.open_index()) as index:
            index.remove(file.name)
        assert purge(tmp_path, "*") == ["/0"] and not block_files(tmp_path)


@in_virtual_time
async def test_one_files_blocks_are_not_taken_for_anothers(tmp_path):
    mirrors = await keep(files := many(2, 1000), tmp_path)
    shutil.copy(*block_files(tmp_path))
    async with site(mirrors, state_dir=tmp_path) as gateway:
        for path, file in files.items():
            assert (await gateway.get(path)).body == file.content


INDEX_DAMAGE = {
    "deleted": lambda state: index_in(state).unlink(),
    "emptied": lambda state: index_in(state).write_bytes(b""),
    "header": lambda state: overwrite(index_in(state), 0, b"rot" * 9),
    "schema": lambda state: index_in(state).write_bytes(
        index_in(state).read_bytes().replace(b"ON entries (path)", b"ON ent\xf2ies (path)")
    ),
    "pages": lambda state: overwrite(index_in(state), 4096, bytes(3 * 4096)),
    **{
        name: lambda state, statement=statement: change_index(state, statement)
        for name, statement in {
            "record": "UPDATE entries SET record = replace(record, '86400', '96400')",
            "no record": "UPDATE entries SET record = 7",
            "paths swapped": "UPDATE entries SET path = iif(path = '/0', '/1', '/0')",
            "name not text": "UPDATE entries SET name = CAST(x'ff' || name AS TEXT)",
            "name with a zero": "UPDATE entries SET name = char(0) || name",
            "no name": "UPDATE entries SET name = NULL",
            "no totals": "DELETE FROM totals",
            "totals too large": "UPDATE totals SET footprint = 1 << 50",
        }.items()
    },
}
"""SQLite notices damage only to its own structure, and takes any values as they are."""


@pytest.mark.parametrize("damage", INDEX_DAMAGE.values(), ids=INDEX_DAMAGE)
@in_virtual_time
async def test_a_damaged_index_costs_only_what_was_kept(tmp_path, damage):
    mirrors = await keep(files := many(2, 1000), tmp_path)
    damage(tmp_path)
    async with site(mirrors, state_dir=tmp_path) as gateway:
        for wait_s in 0, 0, 12:
            await asyncio.sleep(wait_s)
            for path, file in files.items():
                got = await gateway.get(path)
                assert got.body == file.content
                assert got.headers["Cache-Control"] == FOR_A_DAY["Cache-Control"]
        assert await statuses(gateway, files) == [HIT, HIT]


@in_virtual_time
async def test_the_files_of_a_lost_index_are_deleted_within_five_minutes(tmp_path):
    mirrors = await keep(many(5, 1000), tmp_path)
    index_in(tmp_path).unlink()
    async with site(mirrors, state_dir=tmp_path) as gateway:
        assert status_of(await gateway.get("/0")) == STORED
        await asyncio.sleep(300)
        assert status_of(await gateway.get("/0")) == HIT
    assert len(block_files(tmp_path)) == 1


@in_virtual_time
async def test_the_folder_may_be_deleted_at_any_time(tmp_path):
    async with site(mirrors_of(FILES, [1e6]), state_dir=tmp_path) as gateway:
        filling = asyncio.create_task(gateway.get("/file"))
        await asyncio.sleep(0.5)
        shutil.rmtree(tmp_path / "files-1")
        assert (await filling).body == FILE.content
        await asyncio.sleep(11)
        assert await statuses(gateway, ["/file"] * 2) == [STORED, HIT]


@in_virtual_time
async def test_a_file_stays_while_one_of_its_mirrors_does(tmp_path):
    mirrors = mirrors_of(FILES)
    async with site(mirrors[:2], state_dir=tmp_path) as gateway:
        await gateway.get("/file")
    async with site(mirrors[1:], state_dir=tmp_path) as gateway:
        assert status_of(await gateway.get("/file")) == HIT


@in_virtual_time
async def test_sites_with_no_mirror_in_common_share_no_file(tmp_path):
    ours, theirs, _ = mirrors_of(FILES)
    theirs.files["/file"] = FILE._replace(content=FILE.content[::-1])
    for status in STORED, HIT:
        for mirror in ours, theirs:
            async with site([mirror], state_dir=tmp_path) as gateway:
                got = await gateway.get("/file")
            assert (status_of(got), got.body) == (status, mirror.files["/file"].content)


@in_virtual_time
async def test_only_its_user_can_read_the_cache(tmp_path):
    async with site(mirrors_of(FILES), state_dir=tmp_path) as gateway:
        await gateway.get("/file")
        assert {path.stat().st_mode & 0o077 for path in tmp_path.rglob("*")} == {0}
