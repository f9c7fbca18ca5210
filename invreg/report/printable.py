"""What every finished table offers."""

from invreg.report.formats.html import write_html
from invreg.report.formats.latex import write_latex_summary, write_latex_table
from invreg.report.formats.text import write_text
from invreg.report.layout import Layout


class Printable:
    """It prints as text, and shows as HTML in Jupyter."""

    _layout: Layout

    def as_text(self) -> str:
        """Return the table as plain text."""
        return write_text(self._layout)

    def as_latex(self) -> str:
        """Return the table as LaTeX that needs only the ``booktabs`` package."""
        return (write_latex_summary if self._layout.facts else write_latex_table)(self._layout)

    def as_html(self) -> str:
        """Return the table as an HTML fragment."""
        return write_html(self._layout)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
