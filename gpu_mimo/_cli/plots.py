"""Figures. Matplotlib is an extra, and is imported only when one is asked for."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._files.atomic import replacing
from .options import destination


def _picture(text: str) -> Path:
    try:
        from matplotlib.backend_bases import FigureCanvasBase
    except ImportError:
        raise argparse.ArgumentTypeError(
            "drawing needs Matplotlib: pip install matplotlib"
        ) from None
    path = destination(text)
    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise argparse.ArgumentTypeError(f"{text} must end in a picture type: .png, .svg, .pdf")
    return path


def add_plot(parser: argparse.ArgumentParser, what: str) -> None:
    parser.add_argument("--plot", type=_picture, metavar="FILE", help=f"draw {what}")


@contextmanager
def figure(path: Path, size: tuple[float, float] = (7, 4.5)) -> Iterator[Any]:
    from matplotlib.figure import Figure

    drawing = Figure(figsize=size, layout="constrained")
    yield drawing
    with replacing(path) as file:
        drawing.savefig(file, format=path.suffix[1:].lower(), dpi=120)
    print(f"wrote {path}")
