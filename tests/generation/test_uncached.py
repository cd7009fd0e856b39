"""Files that are written and read past the page cache hold what any other file would."""

import errno
import fcntl
import os
import random

import pytest

from rulesel_core.generation import uncached

PAGE = 4096
DIRECT = getattr(os, "O_DIRECT", 0)


def is_direct(descriptor):
    return bool(fcntl.fcntl(descriptor, fcntl.F_GETFL) & DIRECT)


@pytest.fixture(params=["as it is", "refusing the flag", "refusing transfers", "with short writes"])
def file_system(request, monkeypatch):
    def refusing(name, module, when):
        call = getattr(module, name)

        def guarded(*arguments):
            if when(*arguments):
                raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
            return call(*arguments)

        monkeypatch.setattr(module, name, guarded)

    if request.param == "refusing the flag":
        refusing("open", os, lambda _, flags, *rest: flags & DIRECT)
        refusing("fcntl", fcntl, lambda _, command, flags=0: command == fcntl.F_SETFL and flags & DIRECT)
    elif request.param == "refusing transfers":
        for name in ("write", "preadv"):
            refusing(name, os, lambda descriptor, *rest: is_direct(descriptor))
    elif request.param == "with short writes":
        write = os.write
        monkeypatch.setattr(os, "write", lambda descriptor, data: write(descriptor, data[: PAGE + 512]))


def test_any_pieces_and_any_ranges(tmp_path, monkeypatch, file_system):
    monkeypatch.setattr(uncached, "_WRITE_BYTES", 3 * PAGE)
    chance, writer, reader = random.Random(0), uncached.Writer(), uncached.Reader()

    def near_a_page():
        return max(0, chance.randrange(5) * PAGE + chance.choice([-1, 0, 0, 1, 700]))

    for number in range(40):
        path, pieces = tmp_path / str(number), [chance.randbytes(near_a_page()) for _ in range(chance.randrange(4))]
        writer.write(str(path), pieces)
        whole, ranges = b"".join(pieces), [(str(path), near_a_page(), near_a_page()) for _ in range(3)]
        assert reader.read(ranges).result() == [whole[offset : offset + size] for _, offset, size in ranges]
        assert path.read_bytes() == whole
    assert reader.read([(str(tmp_path / "missing"), 5, 10)]).result() == [b""]


def test_whole_pages_bypass_the_cache(tmp_path, monkeypatch):
    try:
        os.close(os.open(tmp_path / "probe", os.O_CREAT | os.O_WRONLY | os.O_DIRECT))
    except (AttributeError, OSError):
        pytest.skip("there is no O_DIRECT here")
    transfers = []
    for name in ("write", "preadv"):

        def watched(descriptor, *arguments, call=getattr(os, name)):  # noqa: B008
            transfers.append((call(descriptor, *arguments), is_direct(descriptor)))
            return transfers[-1][0]

        monkeypatch.setattr(os, name, watched)
    uncached.Writer().write(str(tmp_path / "file"), [bytes(PAGE + 3), bytes(PAGE + 4)])
    uncached.Reader().read([(str(tmp_path / "file"), PAGE - 1, 2)]).result()
    assert transfers == [(2 * PAGE, True), (7, False), (2 * PAGE, True)]


def test_memory_is_used_again_but_not_while_a_piece_of_it_is_held(tmp_path, monkeypatch):
    rooms, new_room = [], uncached._new_room
    monkeypatch.setattr(uncached, "_new_room", lambda size: rooms.append(size) or new_room(size))
    (tmp_path / "file").write_bytes(b"a" * PAGE + b"b" * PAGE)
    reader, url = uncached.Reader(), str(tmp_path / "file")
    held = reader.read([(url, 0, 10)]).result()[0][2:5]
    for _ in range(3):
        assert reader.read([(url, PAGE, 10)]).result() == [b"b" * 10]
    assert held == b"aaa"
    assert len(rooms) == 2
