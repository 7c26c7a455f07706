"""The memory limit is the machine's on every system, or a container's if that is less."""

import os
from types import SimpleNamespace

import psutil
import pytest

from twopart.base.numerics import memory


@pytest.mark.parametrize(("container", "expected"), [([], 8e7), ([9e7], 8e7), ([9e7, 3e7], 3e7)])
def test_the_limit_needs_no_sysconf_which_windows_lacks(monkeypatch, container, expected):
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=8e7))
    monkeypatch.setattr(memory, "cgroup_limits", lambda: container)
    assert memory.memory_limit() == expected
