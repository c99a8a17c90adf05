"""One HTML page that opens offline, with its figures as PDF and its numbers as CSV and netCDF beside it."""

import base64
import io
import math
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from cycleda.base import netcdf
from cycleda.base.errors import InputError
from cycleda.base.files import write_atomically
from cycleda.observations.writers import write_csv

MAX_ROWS = 400  # of a table in the page


@dataclass
class Document:
    """A page that is built block by block. Its methods raise InputError if the folder cannot be written to.

    Attributes:
        folder: Where index.html, figures/ and data/ go.
        title: The page's heading.
        blocks: What the template renders, in order.
        written: The files written so far.
    """

    folder: Path
    title: str
    blocks: list[dict[str, Any]] = field(default_factory=list)
    written: list[Path] = field(default_factory=list)

    def add(self, kind: str, **content: Any) -> None:
        """Append a block of one of the kinds that page.html.j2 knows."""
        self.blocks.append({"kind": kind} | content)

    def section(self, title: str) -> None:
        """Start a section, with a link to it at the top of the page."""
        self.add("section", title=title, name=title.lower().replace(" ", "-"))

    def text(self, text: str) -> None:
        """Append a paragraph of plain text."""
        self.add("text", text=text)

    def table(self, name: str, table: pd.DataFrame, folded: str = "") -> None:
        """Append the first MAX_ROWS rows of a table, unless it is empty.

        Args:
            name: Its HTML id.
            table: The rows, whose numbers are rounded for reading.
            folded: If given, only these words show until they are clicked.
        """
        if table.empty:
            return
        shown = table.iloc[:MAX_ROWS].itertuples(index=False)
        rows = [[(_format_cell(cell), isinstance(cell, Real)) for cell in row] for row in shown]
        header = [(str(column), any(row[place][1] for row in rows)) for place, column in enumerate(table.columns)]
        self.add("table", name=name, header=header, rows=rows, folded=folded, left_out=len(table) - len(rows))

    def figure(self, name: str, figure: Figure, caption: str) -> None:
        """Embed a figure as SVG with its caption, and write it as figures/NAME.pdf."""
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        figure.set_layout_engine("none")  # or each format would be drawn twice
        svg, pdf = io.BytesIO(), io.BytesIO()
        figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
        figure.savefig(pdf, format="pdf", dpi=200, metadata={"CreationDate": None})
        self._write(f"figures/{name}.pdf", pdf.getvalue())
        picture = data_url("image/svg+xml", svg.getvalue())
        self.add("figure", name=name, picture=picture, caption=caption, width=round(110 * figure.get_figwidth()))

    def data(self, name: str, table: pd.DataFrame) -> None:
        """Write a table as data/NAME.csv and data/NAME.nc, unless it is empty."""
        if table.empty:
            return
        text, table = io.StringIO(), table.infer_objects()
        write_csv(table, text)
        self._write(f"data/{name}.csv", text.getvalue().encode())
        self._write(f"data/{name}.nc", netcdf.encode(netcdf.table_to_dataset(table)))

    def save(self) -> Path:
        """Write index.html, and return its path."""

        tables = [path.stem for path in self.written if path.suffix == ".csv"]
        page = render_template("page.html.j2", title=self.title, blocks=self.blocks, tables=tables)
        return self._write("index.html", page.encode())

    def _write(self, name: str, content: bytes) -> Path:
        try:
            write_atomically(path := self.folder / name, content)
        except (PermissionError, NotADirectoryError, FileExistsError) as error:
            remedy = "Check the path and permissions."
            raise InputError(f"{self.folder}: cannot write there ({error.strerror}). {remedy}") from None
        self.written.append(path)
        return path


def render_template(template: str, **values: Any) -> str:
    """Render one of this package's Jinja templates with HTML escaping. An undefined name is an error."""
    environment = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)
    return environment.get_template(template).render(**values)


def data_url(media_type: str, content: bytes) -> str:
    """Encode a picture as a data URL, so that a page needs no other file."""
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _format_cell(cell: Any) -> str:
    if isinstance(cell, Integral):
        return f"{cell:,}"
    if isinstance(cell, Real):
        return "" if math.isnan(cell) else f"{cell:,.0f}" if abs(float(cell)) >= 100 else f"{cell:#.3g}"
    return str(cell)
