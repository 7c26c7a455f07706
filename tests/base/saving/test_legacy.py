"""Format 1 is read without the classes that wrote it."""

import gzip
import json

import pytest

from tests.saved import columns, variants
from twopart import FormatError
from twopart.base.saving.container import Envelope
from twopart.base.saving.legacy import reader


def payload(name):
    with gzip.open(variants.FOLDER / f"{name}.pickle.gz") as file:
        return Envelope.read(file).payload


@pytest.mark.parametrize(
    ("name", "rows"),
    [
        ("typed", variants.typed),
        ("index-multi", variants.stacked),
        ("pandas3-typed", variants.typed),
        ("pandas3-arrow", variants.arrow),
        ("pandas3-index-text", variants.labelled),
    ],
)
def test_old_results_are_inert_records_with_their_rows(name, rows):
    old = reader.read(payload(name), {})
    params = json.loads((variants.FOLDER / f"{name}.json").read_text())["coefficients"]
    assert old.kind == "TwoPartResults"
    assert old["params"].tolist() == params[: len(old["params"])]
    exact = rows().columns.drop(["lprice", "spend"])
    assert columns.cells(old["model"]["_rows"]["source"][exact]) == columns.cells(rows()[exact])


def test_a_payload_that_was_cut_is_a_format_error():
    with pytest.raises(FormatError, match="damaged"):
        reader.read(payload("market")[:5000], {})
