"""The exports that every table offers. Each module here writes a `Layout` in one format."""

import os
from pathlib import Path

from invreg.exceptions import InvregError
from invreg.report.formats.html import write_html
from invreg.report.formats.latex import write_latex_summary, write_latex_table
from invreg.report.formats.text import write_text
from invreg.report.layout import Layout


class Printable:
    """A table that prints as text, and shows as HTML in Jupyter."""

    _layout: Layout

    def as_text(self) -> str:
        """Return the table as plain text."""
        return write_text(self._layout)

    def as_latex(self) -> str:
        """Return the table as LaTeX that needs only the ``booktabs`` package."""
        return (write_latex_summary if self._layout.facts else write_latex_table)(self._layout)

    def to_latex(self, path: str | os.PathLike[str]) -> None:
        r"""Write `as_latex` to a file, for a paper to ``\input``.

        Parameters
        ----------
        path : str or path
            The file. One that exists is replaced.
        """
        if not isinstance(path, str | os.PathLike):
            raise InvregError("`path` must name a file. For the text itself, use `as_latex()`.")
        fragment = "% The preamble needs \\usepackage{booktabs}.\n" + self.as_latex()
        Path(path).expanduser().write_text(fragment, encoding="utf-8")

    def as_html(self) -> str:
        """Return the table as an HTML fragment."""
        return write_html(self._layout)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
