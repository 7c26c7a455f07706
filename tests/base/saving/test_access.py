"""Saving over a file changes nothing about who may read it."""

import os
import struct
import sys

import pytest

from twopart.base.saving import files

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's access lists")

ACCESS = "system.posix_acl_access"
NOBODY = 0xFFFFFFFF
# (tag, permissions, user): the owner and one colleague may read and write, but not the group.
ENTRIES = [(1, 6, NOBODY), (2, 6, 12345), (4, 0, NOBODY), (16, 6, NOBODY), (32, 0, NOBODY)]
ONE_COLLEAGUE = struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *entry) for entry in ENTRIES)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "fit").write_bytes(b"the old file")
    (tmp_path / "fit").chmod(0o640)
    return tmp_path / "fit"


def share(path, attribute=ACCESS):
    try:
        os.setxattr(path, attribute, ONE_COLLEAGUE)
    except OSError:
        pytest.skip("this file system has no access control lists")


def rights(path):
    status = path.stat()
    attributes = {name: os.getxattr(path, name) for name in os.listxattr(path)}
    return status.st_uid, status.st_gid, status.st_mode, attributes


def assert_saving_keeps_rights(path):
    before = rights(path)
    files.write(path, [b"new"])
    assert rights(path) == before
    assert path.read_bytes() == b"new"
    assert list(path.parent.iterdir()) == [path]


def test_an_access_control_list_is_kept_and_the_file_still_replaced_at_once(path):
    share(path)
    with path.open("rb") as reader:
        assert_saving_keeps_rights(path)
        assert reader.read() == b"the old file"


def test_the_folders_default_list_does_not_reach_a_file_that_had_none(path):
    share(path.parent, "system.posix_acl_default")
    assert_saving_keeps_rights(path)


@pytest.mark.parametrize("step", ["chown", "setxattr", "listxattr"])
def test_rights_that_cannot_be_copied_are_kept_by_writing_in_place(path, monkeypatch, step):
    def refuse(*_):
        raise PermissionError

    share(path)
    before = rights(path), path.stat().st_ino
    with monkeypatch.context() as patch:
        patch.setattr(os, step, refuse)
        files.write(path, [b"new"])
    assert (rights(path), path.stat().st_ino) == before
    assert path.read_bytes() == b"new"
    assert list(path.parent.iterdir()) == [path]
