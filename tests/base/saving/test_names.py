"""Every kind of record and every field that a released format wrote still has its place."""

import inspect
import json
import sys
from pathlib import Path

import pytest

import counts  # noqa: F401  Importing a package defines its records.
import selection  # noqa: F401
from tests.test_imports import SOURCES
from twopart.base.saving import records
from twopart.base.saving.names import KINDS, renamed_fields

RELEASED = json.loads((Path(__file__).parents[2] / "saved/format2-fields.json").read_text())


def classes(name):
    found = {
        getattr(sys.modules[module], name, None) for module in SOURCES if module in sys.modules
    }
    return [kind for kind in found if isinstance(kind, type) and records._is_record(kind)]


@pytest.mark.parametrize("kind", RELEASED)
def test_a_released_record_has_a_class_with_its_fields(kind):
    def fields_of(record):
        return {renamed_fields(record).get(name, name) for name in RELEASED[kind]}

    (match,) = (c for c in classes(KINDS[kind]) if fields_of(c) <= records._field_hints(c).keys())
    fields = fields_of(match)
    for name, parameter in inspect.signature(
        getattr(match, "from_state", match)
    ).parameters.items():
        assert name in fields or parameter.default is not parameter.empty, f"{name} needs a default"
