"""Awkward names, read back by a parser of each format."""

import csv
import html
import io
import re
from xml.etree import ElementTree

import pandas as pd
import pytest
from docutils.core import publish_doctree
from markdown_it import MarkdownIt

from twopart.base.report.summary import Summary, Summary2
from twopart.base.report.tables import report

NAMES = [
    *("a|b", "*a*", "_a_", "a_b", "a_", "__a__", "`a`", "~~a~~", "2^a^", "$10-$20", "a\\|b\\"),
    *("<b>a</b>", "&amp;", "[a](b)", "[a]: b", "C(a)[T.1,2]", '"a"', "# a", "> a", "- a", "1. a"),
    *("---", ".. a", "a::", "=1+1", "@a", "+a", "-a", "-1+1"),
]
FRAME = pd.DataFrame({"coef": -1234.5, "P>|z|": 0.5}, index=NAMES)


def summary():
    return Summary("=<i>$a$", [("Outcome", "@<y>")], [("<eq>", FRAME)], ["$1 to $2"])


def parsed(page):
    return ElementTree.fromstring(f"<div>{page}</div>")


def texts(tree, path):
    return ["".join(node.itertext()).strip() for node in tree.findall(path)]


@pytest.mark.parametrize("tablefmt", ["github", "pipe", "html", "unsafehtml"])
def test_markdown_and_html_read_back_as_written(tablefmt):
    page = report(FRAME, "*title*", NAMES, tablefmt)
    if "html" not in tablefmt:
        assert not re.search(r"(?<!\\)\$", page)
        page = MarkdownIt().enable(["table", "strikethrough"]).render(page)
    tree = parsed(page)
    assert texts(tree, ".//th") == ["", "coef", "P>|z|"]
    assert texts(tree, ".//td") == [c for name in NAMES for c in (name, "-1,234.50", "0.500")]
    assert texts(tree, "p") == ["*title*", *NAMES]


def test_restructuredtext_reads_back_as_written():
    page = report(FRAME, "*title*", NAMES, "rst")
    tree = publish_doctree(str(page), settings_overrides={"halt_level": 2})
    rows = [[cell.astext() for cell in row] for row in next(tree.findall(_tag("tbody")))]
    assert rows == [[name, "-1,234.50", "0.500"] for name in NAMES]
    assert [p.astext() for p in tree if p.tagname == "paragraph"] == ["*title*", *NAMES]


def _tag(name):
    return lambda node: node.tagname == name


@pytest.mark.parametrize(
    "tablefmt", ["mediawiki", "moinmoin", "jira", "youtrack", "textile", "asciidoc", "orgtbl"]
)
def test_a_name_adds_no_cell_or_emphasis_to_a_wiki(tablefmt):
    page = report(FRAME, "", [], tablefmt)
    plain = report(
        FRAME.set_axis(["x"] * len(NAMES)).set_axis(["x", "y"], axis=1), "", [], tablefmt
    )
    assert [page.count(mark) for mark in "|*~$"] == [plain.count(mark) for mark in "|*~$"]
    assert page.count("-1,234.50") == len(NAMES)
    assert tablefmt == "orgtbl" or all(name in html.unescape(page) for name in NAMES)


def test_a_note_does_not_become_an_asciidoc_title():
    assert report(FRAME, "", [".a"], "asciidoc").endswith("\n&#46;a\n")


def test_each_table_of_a_summary_keeps_its_names():
    facts, block = summary().tables
    assert texts(parsed(facts.as_html()), ".//caption") == ["=<i>$a$"]
    assert texts(parsed(block.as_html()), ".//td[1]") == NAMES
    assert texts(parsed(block.as_html()), ".//th")[0] == "<eq>"
    latex = block.as_latex_tabular()
    assert r"\$10-\$20" in latex and r"P\textgreater{}\textbar{}z" in latex
    assert [row[0] for row in block.data[1:]] == NAMES


@pytest.mark.parametrize("tablefmt", ["latex", "latex_longtable", "latex_raw"])
def test_every_latex_format_escapes(tablefmt):
    page = report(FRAME, "", [], tablefmt)
    assert not re.search(r"(?<!\\)[$_#^~|<]|^[\[*]", page, re.MULTILINE)
    assert ("endhead" in page) == ("{longtable}" in page) == (tablefmt == "latex_longtable")


def test_a_notebook_is_told_not_to_typeset_dollars():
    shown = [summary(), *summary().tables, report(FRAME, "$a$", [r"\(a\)"], "simple")]
    for element in (e for table in shown for e in parsed(table._repr_html_())):
        if re.search(r"[$\\]", "".join(element.itertext())):
            assert {"tex2jax_ignore", "mathjax_ignore"} <= set(element.get("class").split())


def test_a_spreadsheet_gets_no_formula_and_keeps_negative_numbers():
    second = Summary2("=a", [("Outcome", "\t=a")], FRAME, [])
    pages = [table.as_csv() for table in (summary(), second, summary().tables[1])]
    for page in pages:
        rows = list(csv.reader(io.StringIO(page)))
        assert [row[0].removeprefix("'") for row in rows[-len(NAMES) :]] == NAMES
    cells = [cell for page in pages for row in csv.reader(io.StringIO(page)) for cell in row]
    cells += [cell.strip() for cell in re.split("[\t\n]", report(FRAME, "=a", ["@a"], "tsv"))]
    assert {cell for cell in cells if cell.startswith(tuple("=@+-\t"))} == {"-1,234.50"}
