"""The store gives back exactly what was put in, or nothing."""

import os
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from jaxce.compilation.store import Store


def test_no_damage_goes_unnoticed_and_a_damaged_entry_is_replaced(tmp_path):
    store = Store(tmp_path)
    store.put("one", b"content")
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for place in range(len(whole)):
        for damaged in (
            whole[:place],
            whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :],
        ):
            path.write_bytes(damaged)
            assert store.get("one") is None
    store.put("one", b"content")
    assert store.get("one") == b"content"
    path.rename(tmp_path / path.name.replace("one", "two"))
    assert store.get("two") is None


def test_the_entries_used_longest_ago_make_room(tmp_path):
    store = Store(tmp_path, most_bytes=3500)
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    for age, name in enumerate("abc"):
        store.put(name, bytes(1000))
        os.utime(tmp_path / f"{name}-cache", (age, age))
    store.get("a")
    store.put("d", bytes(1000))
    assert [name for name in "abcd" if store.get(name)] == ["a", "c", "d"]
    assert (tmp_path / "notes.txt").exists()


def test_a_reader_always_finds_a_whole_entry_while_others_write(tmp_path):
    contents = [bytes([number]) * 200_000 for number in range(4)]

    def work(content):
        store = Store(tmp_path)
        for _ in range(25):
            store.put("shared", content)
            assert store.get("shared") in contents

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, contents))
    assert len(os.listdir(tmp_path)) == 1


@pytest.mark.parametrize("step", ["touch", "write_bytes", "replace"])
def test_a_folder_that_cannot_be_written_is_still_read(tmp_path, monkeypatch, step):
    def refuse(*_, **__):  # Permissions alone would not stop a test that runs as root.
        raise PermissionError

    Store(tmp_path).put("old", b"1")
    monkeypatch.setattr(Path, step, refuse)
    monkeypatch.setattr(os, "utime", refuse)
    store = Store(tmp_path)
    store.put("new", b"2")
    assert (store.get("old"), store.get("new")) == (b"1", None)
    assert len(os.listdir(tmp_path)) == 1


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_folder_that_others_may_write_to_is_refused(tmp_path):
    tmp_path.chmod(0o777)
    with pytest.raises(PermissionError):
        Store(tmp_path)
