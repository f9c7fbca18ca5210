"""The result of `balance_table`, and its layout."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from invreg.arguments import check_count, check_label
from invreg.exceptions import InvregError
from invreg.models.experiments.balance_inputs import Baseline, Key
from invreg.phrases import label_text, parts_in
from invreg.report.formats import Printable
from invreg.report.formats.text import Field, write_csv
from invreg.report.layout import (
    Cell,
    Grid,
    Layout,
    Row,
    count_cell,
    format_fixed,
    pvalue_cell,
    shared_decimals,
)
from invreg.results.methods_text import finished
from invreg.storage import Stored

_MOST_DIGITS = 12


@dataclass(frozen=True, eq=False, repr=False)
class BalanceTable(Printable, Stored, kind="BalanceTable"):
    """The arms' covariates, from `balance_table`. It prints as text, and shows as HTML in Jupyter.

    Attributes
    ----------
    frame : pandas.DataFrame
        By covariate, level and arm, under the data's own names: `mean`, `sd` and `nobs`; and, in
        the arms other than the control, `difference`, `pvalue` and `pvalue_adjusted`.
    joint_pvalue : float
        The least adjusted p-value, which tests that all the arms were assigned at random. It is
        NaN if no covariate can be tested.
    seed : int
        The seed of the draws.
    notes : tuple of str
        What was dropped or could not be tested, and the warnings.

    Examples
    --------
    >>> import invreg
    >>> plots = {"slope": [5, 6, 7, 8, 1, 2, 3, 4], "fed": [1, 1, 1, 1, 0, 0, 0, 0]}
    >>> round(invreg.balance_table(plots, "fed", ["slope"]).joint_pvalue * 70)
    2
    """

    frame: pd.DataFrame
    joint_pvalue: float
    seed: int
    notes: tuple[str, ...]
    _methods: str
    _layout: Layout

    def as_csv(self) -> str:
        """Return `frame` as CSV at full precision, followed by the joint test and the notes."""
        flat = self.frame.reset_index()
        rows: list[list[Field]] = [list(flat.columns), *map(list, flat.itertuples(index=False)), []]
        rows.append(["Joint p-value", self.joint_pvalue])
        return write_csv(rows + [["Note", note] for note in self._layout.notes])

    def methods_text(self, *, references: bool = True) -> str:
        """Describe the tests, with citations, for a paper's methods section.

        Parameters
        ----------
        references : bool
            Whether the full references follow the paragraph.

        Returns
        -------
        str
            A paragraph that says what was run.
        """
        return finished([self._methods], references)


@dataclass(frozen=True)
class Names:
    """How a table names its variables and arms, and its other options of appearance."""

    labels: dict[str, str]
    treatment: str
    digits: int
    caption: str | None
    label: str | None

    @classmethod
    def checked(
        cls, baseline: Baseline, labels: Any, digits: int, caption: str | None, label: str | None
    ) -> "Names":
        if not isinstance(labels, Mapping | bool):
            raise InvregError("`labels` must be True, False, or a dict from names to their labels.")
        check_label(label)
        found = {} if labels is False else dict(baseline.labels)
        if isinstance(labels, Mapping):
            found |= {label_text(name): str(text) for name, text in labels.items() if text}
        digits = check_count("digits", digits, 0, _MOST_DIGITS)
        return cls(found, baseline.treatment, digits, caption, label)

    def of(self, name: str) -> str:
        return self.labels.get(name, name)

    def of_arm(self, arm: str) -> str:
        """A bare number or truth value says nothing without the treatment's name."""
        is_bare = arm not in self.labels and re.fullmatch(r"-?[\d.]+|True|False", arm)
        return f"{self.of(self.treatment)} = {arm}" if is_bare else self.of(arm)

    def of_row(self, key: Key) -> str:
        return f"{self.of(key[0])}: {key[1]}" if key[1] else self.of(key[0])

    def in_text(self, text: str) -> str:
        return "".join(self.of(p.text) if p.is_variable else p.text for p in parts_in(text))


def lay_out(
    baseline: Baseline, frame: pd.DataFrame, joint: float, names: Names, footnotes: Sequence[str]
) -> Layout:
    """Give each arm a column of means, and each comparison one of differences and one of tests."""
    arms = [names.of_arm(arm) for arm in baseline.arm_names]
    count, blanks = len(arms), [Cell()] * (2 * len(arms) - 2)
    header = (
        ("", *["Mean"] * count, *["Difference", "p-value"] * (count - 1)),
        ("", *["(SD)"] * count, *["", "[adjusted]"] * (count - 1)),
    )
    groups = [*arms, *(f"{arm} vs. {arms[0]}" for arm in arms[1:] for _ in range(2))]
    keys, sizes, body = [*baseline.values], np.bincount(baseline.arms), list[Row]()
    for number, key in enumerate(keys):
        rows = frame.iloc[number * count : (number + 1) * count]
        body += _lines(names.of_row(key), rows, names.digits)
        is_last_level = number + 1 == len(keys) or keys[number + 1][0] != key[0]
        if is_last_level and (rows["nobs"] < sizes).any():
            body.append(
                (
                    Cell(f"N with {names.of(key[0])}"),
                    *(Cell(f"{n:,}") for n in rows["nobs"]),
                    *blanks,
                )
            )
    footer = [(Cell("N"), *map(count_cell, sizes), *blanks)]
    if cluster := baseline.cluster:
        counts = (len(np.unique(cluster.codes[baseline.arms == arm])) for arm in range(count))
        footer.append((Cell("Clusters"), *map(count_cell, counts), *blanks))
    # The joint test concerns every column, so it stands in the notes, where no split can hide it.
    on_joint = Cell.joined(["Joint test of all the covariates: p = ", pvalue_cell(joint, 3), "."])
    heads = tuple(tuple(map(Cell, row)) for row in header)
    grid = Grid(heads, tuple(body), tuple(footer), groups=tuple(map(Cell, groups)))
    title = None if names.caption is None else Cell(str(names.caption))
    cells = (Cell(text) for text in footnotes if text)
    return Layout(title, (), grid, (on_joint, *cells), names.label)


def _lines(name: str, rows: pd.DataFrame, digits: int) -> Iterator[Row]:
    """Yield the two lines of one covariate or level, whose numbers share their decimals."""
    size, spread = rows["mean"].abs().max(), rows["sd"].max()
    decimals = shared_decimals(size, spread / 10, digits, is_automatic=True)

    def number(value: float, form: str = "{}") -> Cell:
        return Cell(form.format(format_fixed(value, decimals)), "number", value=float(value))

    first = [Cell(name), *map(number, rows["mean"])]
    second = [Cell(), *(number(sd, "({})") for sd in rows["sd"])]
    for test in rows.iloc[1:].to_dict("records"):
        first += [number(test["difference"]), pvalue_cell(test["pvalue"], 3)]
        adjusted = pvalue_cell(test["pvalue_adjusted"], 3)
        second += [Cell(), Cell(f"[{adjusted.text}]", "number", value=adjusted.value)]
    yield from (tuple(first), tuple(second))
