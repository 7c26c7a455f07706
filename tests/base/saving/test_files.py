"""Damage is noticed, and a save that fails changes nothing."""

import io
import os
import pickle
import stat

import numpy as np
import pytest

from twopart import FormatError
from twopart.base import persistence
from twopart.base.saving import files, values
from twopart.base.saving.container import Envelope

PAYLOAD = values.dumps(2, {"params": np.array([0.5, 2.0])})
BLOB = b"".join(Envelope(2, PAYLOAD).parts())

posix = pytest.mark.skipif(os.name != "posix", reason="needs modes and links")


def opened(blob):
    envelope = Envelope.read(io.BytesIO(blob))
    return values.loads(envelope.version, envelope.payload)


class Pickled:
    def __reduce__(self):
        return persistence.restore, (2, PAYLOAD)


def test_every_flipped_bit_and_every_truncation_is_a_format_error():
    assert opened(BLOB)["params"].tolist() == [0.5, 2.0]
    for position in range(len(BLOB)):
        with pytest.raises(FormatError, match="damaged"):
            opened(BLOB[:position])
        for bit in range(8):
            flipped = bytearray(BLOB)
            flipped[position] ^= 1 << bit
            with pytest.raises(FormatError, match="damaged"):
                opened(bytes(flipped))


def test_the_envelope_is_a_pickle_that_calls_restore(monkeypatch):
    monkeypatch.setattr(persistence, "restore", lambda *arguments: arguments)
    assert pickle.loads(BLOB) == (2, PAYLOAD)


@pytest.mark.parametrize("protocol", range(6))
def test_envelopes_are_read_one_at_a_time_whoever_wrote_them(protocol):
    file = io.BytesIO((BLOB + pickle.dumps(Pickled(), protocol)) * 2)
    assert [Envelope.read(file) for _ in range(4)] == [Envelope(2, PAYLOAD)] * 4
    assert file.read() == b""


@pytest.mark.parametrize("other", [1, [Pickled()], np.zeros(3)], ids=["int", "list", "array"])
def test_other_pickles_are_named(other):
    with pytest.raises(FormatError, match="not twopart results"):
        opened(pickle.dumps(other))


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_failed_write_leaves_the_old_file_and_no_other(tmp_path, monkeypatch, step):
    def fail(*_):
        raise OSError("no space left")

    (tmp_path / "fit").write_bytes(b"old")
    monkeypatch.setattr(os, step, fail)
    for name in ("fit", "new"):
        with pytest.raises(OSError, match="no space"):
            files.write(tmp_path / name, [b"new"])
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"fit": b"old"}


def test_a_file_in_a_closed_folder_is_overwritten_or_put_back(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    path = tmp_path / "fit"
    path.write_bytes(b"the old file")
    monkeypatch.setattr(os, "open", refuse)
    with pytest.raises(TypeError):
        files.write(path, [b"new", None])
    assert path.read_bytes() == b"the old file"
    files.write(path, [b"new"])
    assert path.read_bytes() == b"new"


@posix
def test_permissions_and_links_are_kept(tmp_path):
    target = tmp_path / "fit"
    target.write_bytes(b"old")
    usual = target.stat().st_mode
    target.chmod(0o640)
    (tmp_path / "link").symlink_to(target)
    files.write(str(tmp_path / "link"), [b"n", b"ew"])
    assert (tmp_path / "link").is_symlink()
    assert target.read_bytes() == b"new"
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    files.write(tmp_path / "fresh", [b"new"])
    assert (tmp_path / "fresh").stat().st_mode == usual


@posix
def test_a_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    end = os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)
    files.write(tmp_path / "pipe", [b"new"])
    assert os.read(end, 9) == b"new"
    os.close(end)


def test_open_files_stay_open():
    buffer = io.BytesIO()
    files.write(buffer, [b"new"])
    assert buffer.getvalue() == b"new"


def test_a_missing_folder_is_reported_under_the_name_given(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"fit\.pickle"):
        files.write(tmp_path / "absent" / "fit.pickle", [b"new"])
