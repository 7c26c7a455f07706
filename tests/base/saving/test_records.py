"""Records are saved by their fields, and rebuilt from type hints."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pytest

from twopart import FormatError
from twopart.base.saving import records, values
from twopart.base.saving.values import State


class Block:
    pass


@dataclass
class Dense(Block):
    numbers: np.ndarray


class Coded(Block):
    def __init__(self, inner):
        self._inner = inner

    def state(self):
        return {"inner": self._inner}

    @classmethod
    def from_state(cls, inner: Dense):
        return cls(inner)


class Span(NamedTuple):
    start: int
    stop: int


@dataclass(frozen=True)
class Whole:
    blocks: Mapping[str, list[Block]]
    pair: tuple[Span, Dense | Coded | None] | None = None
    spans: tuple[Span, ...] = ()
    cache: dict = field(default_factory=dict, init=False)


def test_records_come_back_shared_and_the_file_names_no_class():
    dense = Dense(np.arange(3.0))
    whole = Whole({"a": [dense, Coded(dense)]}, (Span(0, 1), dense), (Span(1, 2), Span(2, 3)))
    whole.cache["not saved"] = len
    payload = values.dumps(2, records.flatten(whole, Whole))
    found = records.build(values.loads(2, payload), Whole)
    first, second = found.blocks["a"]
    assert first is second.state()["inner"] is found.pair[1]
    assert first.numbers.tolist() == [0, 1, 2]
    assert [span.stop for span in (found.pair[0], *found.spans)] == [1, 2, 3]
    for name in (b"Whole", b"Dense", b"Coded", b"Span", b"test_records", b"cache"):
        assert name not in payload


def test_a_record_that_could_not_be_rebuilt_is_refused_when_saving():
    with pytest.raises(TypeError, match="Span cannot be saved"):
        records.flatten(Whole({"a": [Span(0, 1)]}), Whole)


def test_older_files_get_defaults_and_newer_ones_ask_for_an_upgrade():
    assert records.build(State(None, {"blocks": {}}), Whole) == Whole({})
    for fields in ({"blocks": {}, "later": 1}, {"blocks": {"a": [State("later", {})]}}):
        with pytest.raises(FormatError, match=r"'later'.*Upgrade"):
            records.build(State(None, fields), Whole)
