"""Run the manual's Python blocks, and write what they print and draw under them.

    python -m tests.manual [PAGE ...]

The blocks of a page share a namespace. A block whose numbers are random draws, which need not
repeat on another machine, has the line ``<!-- draws -->`` above it and is compared loosely.
"""

import argparse
import contextlib
import io
import os
import re
import tempfile
import textwrap
import warnings
from dataclasses import dataclass
from decimal import Decimal
from itertools import zip_longest
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Polygon
from PIL import Image
from PIL.PngImagePlugin import PngInfo
from statsmodels.tools.sm_exceptions import ModelWarning

ROOT = Path(__file__).parents[1]
PICTURES = ROOT / "docs" / "pictures"
BLOCK = re.compile(
    r"^(?P<source>(?P<draws><!-- draws -->\n+)?```python\n(?P<code>(?s:.*?))^```\n)"
    r"(?:\n```text\n(?P<printed>(?s:.*?))^```\n)?"
    r"(?P<links>(?:\n!\[.*\]\(\S*pictures/\S+\.png\)\n)*)",
    re.MULTILINE,
)
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
TOKEN = re.compile(rf"{NUMBER.pattern}|[^\W\d]+|[<>*%]")


@dataclass
class Output:
    """What one block printed and drew."""

    block: re.Match[str]
    printed: str
    figures: dict[Path, Figure]


def pages() -> list[Path]:
    paths = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    return [path for path in paths if BLOCK.search(path.read_text(encoding="utf-8"))]


def stem(page: Path) -> str:
    return "-".join(page.relative_to(ROOT).with_suffix("").parts).removeprefix("docs-").lower()


def show_warning(message: Warning, category: type[Warning], *_: object) -> None:
    if issubclass(category, ModelWarning):
        print(textwrap.fill(f"{category.__name__}: {message}", 88))


def run(page: Path) -> list[Output]:
    """Run a page in the current folder. The models' warnings count as printed."""
    namespace = {"__name__": "__main__"}
    outputs: list[Output] = []
    for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
        with (
            contextlib.redirect_stdout(io.StringIO()) as stream,
            pd.option_context("display.width", 100, "display.max_columns", 20),
            plt.rc_context({"figure.figsize": (6.4, 3.6)}),
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("error", RuntimeWarning)
            warnings.simplefilter("always", ModelWarning)
            warnings.showwarning = show_warning
            exec(compile(block["code"], str(page), "exec"), namespace)
        first = 1 + sum(len(output.figures) for output in outputs)
        figures = {
            PICTURES / f"{stem(page)}-{count}.png": plt.figure(number)
            for count, number in enumerate(plt.get_fignums(), first)
        }
        plt.close("all")
        lines = [line.rstrip() for line in stream.getvalue().splitlines()]
        outputs.append(Output(block, "\n".join(lines).strip("\n"), figures))
    return outputs


def caption(figure: Figure) -> str:
    axes = figure.axes[0]
    labels = " against ".join(filter(None, [axes.get_ylabel(), axes.get_xlabel()]))
    words = figure.get_suptitle() or axes.get_title() or labels or "Plot"
    return " ".join(re.sub(r"[\[\]]", " ", words).split())


def describe(figure: Figure) -> str:
    """The labels of a figure and the size of what it plots, which no renderer changes."""
    parts = []
    for axes in figure.axes:
        parts += [axes.get_title(), axes.get_xlabel(), axes.get_ylabel()]
        parts += axes.get_legend_handles_labels()[1]
        shapes = [line.get_xydata() for line in axes.lines]
        shapes += [path.vertices for band in axes.collections for path in band.get_paths()]
        shapes += [bar.get_bbox().get_points() for bar in axes.patches if hasattr(bar, "get_bbox")]
        spans = [span.get_xy() for span in axes.patches if isinstance(span, Polygon)]
        shapes += [[xy.min(axis=0), xy.max(axis=0)] for xy in spans]  # bars from matplotlib 3.9
        for points in filter(len, shapes):
            parts += [f"{size:.3e}" for size in np.nan_to_num(np.abs(points)).mean(axis=0)]
    return " ".join(parts)


def agree(old: str, new: str, draws: bool) -> bool:
    """Whether two words are equal, or two numbers are up to their last digit."""
    if not (NUMBER.fullmatch(old) and NUMBER.fullmatch(new)):
        return old == new
    numbers = [Decimal(text.replace(",", "")) for text in (old, new)]
    gap = float(abs(numbers[0] - numbers[1]))
    size = float(max(map(abs, numbers)))
    if draws:
        return gap <= 0.05 + 0.3 * size
    if (old + new).replace(",", "").isdigit() and size < 1e5:
        return gap == 0
    last_digit = 10.0 ** max(int(number.as_tuple().exponent) for number in numbers)
    return gap <= max(1.01 * last_digit, 1e-4 * size, 1e-9)


def difference(old: str, new: str, draws: bool = False) -> str | None:
    """The first disagreement of two texts, apart from spaces, rules and punctuation."""
    for was, now in zip_longest(TOKEN.findall(old), TOKEN.findall(new), fillvalue=""):
        if not agree(was, now, draws):
            return f"{was!r} in the manual is {now!r} when run"
    return None


def picture_difference(path: Path, figure: Figure, draws: bool) -> str | None:
    if not path.exists():
        return f"{path.name} is missing"
    with Image.open(path) as image:
        texts = [image.info.get("Description", ""), describe(figure)]
    if draws:  # a histogram's thin bars are all noise
        texts = [NUMBER.sub("", text) for text in texts]
    found = difference(*texts)
    return found and f"{path.name}: {found}"


def links(page: Path, output: Output) -> str:
    return "".join(
        f"\n![{caption(figure)}]({Path(os.path.relpath(path, page.parent)).as_posix()})\n"
        for path, figure in output.figures.items()
    )


def unused_pictures(page: Path, outputs: list[Output]) -> set[Path]:
    drawn = {path for output in outputs for path in output.figures}
    return set(PICTURES.glob(f"{stem(page)}-[0-9]*.png")) - drawn


def stale(page: Path, outputs: list[Output]) -> list[str]:
    """Where the page does not show what its blocks gave."""
    faults = [f"{path.name} is not drawn" for path in unused_pictures(page, outputs)]
    for output in outputs:
        block = output.block
        draws = bool(block["draws"])
        found = [
            difference(block["printed"] or "", output.printed, draws),
            difference(block["links"], links(page, output), draws),
            *(picture_difference(*picture, draws) for picture in output.figures.items()),
        ]
        line = block.string.count("\n", 0, block.start()) + 1
        faults += [f"block at line {line}: {fault}" for fault in found if fault]
    return faults


def save(figure: Figure, path: Path) -> None:
    """Write a small PNG that carries its own description."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, bbox_inches="tight")
    info = PngInfo()
    info.add_text("Description", describe(figure), zip=True)
    path.parent.mkdir(exist_ok=True)
    picture = Image.open(buffer).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE)
    picture.save(path, optimize=True, pnginfo=info)


def write(page: Path, outputs: list[Output]) -> None:
    text = outputs[0].block.string
    for output in reversed(outputs):
        block = output.block
        printed = f"\n```text\n{output.printed}\n```\n" if output.printed else ""
        shown = block["source"] + printed + links(page, output)
        text = text[: block.start()] + shown + text[block.end() :]
        for path, figure in output.figures.items():
            save(figure, path)
    for path in unused_pictures(page, outputs):
        path.unlink()
    page.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all")
    chosen = [page.resolve() for page in parser.parse_args().pages] or pages()
    if unknown := set(chosen) - set(pages()):
        parser.error(f"not a page with Python blocks: {', '.join(map(str, unknown))}")
    plt.switch_backend("Agg")
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        try:
            for page in chosen:
                print(page.relative_to(ROOT), flush=True)
                write(page, run(page))
        finally:
            os.chdir(ROOT)


if __name__ == "__main__":
    main()
