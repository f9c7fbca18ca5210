"""The notes under the table that `summary_col` makes, for a reader who does not know invreg.

The first explains the numbers. The second lists the cautions that raised letters point to.
"""

from collections.abc import Iterable, Sequence
from string import ascii_lowercase

from invreg.notes import catalogue
from invreg.phrases import Prose, counted, in_prose, join, parts_in
from invreg.report.comparison_columns import Column, Place, families
from invreg.report.comparison_rows import Style, have_same_inference
from invreg.report.layout import (
    Cell,
    format_confidence,
    format_fixed,
    pieces_cell,
    visible_pieces,
)
from invreg.report.wording import Labels, Parts, capitalised

_GUARANTEES = {  # each completes "The tests are ..."
    "exact": "exact in finite samples",
    "asymptotic": "valid in large samples",
    "exact-if-normal": "valid in finite samples for normal errors of any variances",
    "normal-family": "valid in finite samples for normal errors over a range of variances",
    "2-alpha": "guaranteed only to reject a true null with at most twice their nominal rate",
    "none": "not known to be valid",
}
_OWN_GUARANTEES = {  # of tests that ask more than the others with the same guarantee
    ("Lau-Li t-test", "exact-if-normal"): "valid in finite samples for normal errors, if those of "
    "the treated cluster are within the stated bound",
}
_TESTS = {  # by a test's short name; each completes "tests based on ..."
    "sign flips": "sign flips of the residuals (after Guo and Toulis 2023)",
    "permutations": "permutations of the residuals (after Guo and Toulis 2023)",
    "signed permutations": "permutations and sign flips of the residuals",
    "flips or permutations": "the larger p-value from sign flips and from permutations",
    "block sign flips": "sign flips of the residuals in blocks of observations",
    "custom group": "transformations of the residuals that the authors specify",
    "Webb weights": "residuals multiplied by the random weights of Webb (2023)",
    "wild bootstrap": "the restricted wild bootstrap",
    "PALMRT": "permutation-augmented regressions (PALMRT; Guan 2023)",
    "block t-test": "the t statistic of estimates from separate blocks of the data",
    "worst-case jackknife": "a jackknife t statistic, with its worst-case p-value over a range of "
    "error variances",
    "Lau-Li t-test": "the t statistic for a single treated cluster of Lau and Li (2025)",
}
_CORRECTIONS = {
    "holm": "Holm's method, which controls the family-wise error rate",
    "bonferroni": "Bonferroni's method, which controls the family-wise error rate",
    "minP": "Westfall and Young's min-P method, which controls the family-wise error rate",
    "maxT": "Westfall and Young's max-T method, which controls the family-wise error rate",
    "bh": "Benjamini and Hochberg's method, which controls the false discovery rate if the tests "
    "are independent or positively dependent",
}


class Markers:
    """Give each caution a letter, in the order in which the table is read."""

    def __init__(self, style: Style):
        self._style = style
        self._letters: dict[Cell, str] = {}
        self._in_head: dict[int, list[str]] = {}

    def of_head(self, number: int, columns: list[Column]) -> str:
        """Return the letters of the notes on a whole model that hold in every panel of a column."""
        first, *others = [_on_model(c) for c in columns if c.place.number == number] or [[]]
        self._in_head[number] = [text for text in first if all(text in each for each in others)]
        return self._marks([Cell(f" {text} ") for text in self._in_head[number]])

    def of_cell(self, column: Column, row: str, digits: int) -> str:
        """Return the letters of the notes on the coefficient that a model has in a row."""
        name = next(name for name, its_row in column.rows.items() if its_row == row)
        notes = [note for note in column.content.remarks if name in note.terms]
        test = column.content.inference.get(name, column.usual_test)
        has_interval = "interval" in self._style.below_in(column)
        is_in_pieces = any(note.cause == catalogue.set_in_pieces.cause for note in notes)

        omitted = {catalogue.set_in_pieces.cause}  # it gets an entry that lists the pieces
        if is_in_pieces or not has_interval:
            omitted.add(catalogue.unbounded_interval.cause)
        if test:  # the words on the test already say what this note would
            omitted |= {catalogue.block_t_test.cause, catalogue.jackknife_test.cause}
        texts = [t for t in _on_model(column) if t not in self._in_head[column.place.number]]
        if test != column.usual_test:
            texts.append(f"The test of this estimate is based on {_TESTS.get(test, test)}.")
        texts += [note.footnote for note in notes if note.cause not in omitted]
        entries = [Cell(f" {text} ") for text in texts if text]
        if is_in_pieces and has_interval:
            entries.append(_pieces_entry(column, name, digits))
        return self._marks(entries)

    def footnote(self) -> Cell:
        """Return all the entries so far, each after its letter."""
        parts: Parts = []
        for entry, letter in self._letters.items():
            parts += [Cell(marks=letter), entry]
        return Cell.joined(parts)

    def _marks(self, entries: list[Cell]) -> str:
        for entry in entries:
            repeats, place = divmod(len(self._letters), len(ascii_lowercase))
            self._letters.setdefault(entry, ascii_lowercase[place] * (repeats + 1))
        return ",".join(sorted({self._letters[entry] for entry in entries}))


def _on_model(column: Column) -> list[str]:
    return [note.footnote for note in column.content.remarks if note.topic and not note.terms]


def _pieces_entry(column: Column, name: str, digits: int) -> Cell:
    """List the pieces of a coefficient's confidence set, with their ends typeset as numbers."""
    null = column.facts.no_effect
    pieces = visible_pieces(column.content.sets[name], null)
    listed = pieces_cell(pieces, digits, null, format_fixed)
    start = " The interval shown spans gaps, as the values that the test does not reject are "
    return Cell.joined([start, listed, ". "])


def explanation(
    columns: list[Column], style: Style, stats: list[str], with_assumptions: bool | None
) -> Cell:
    """Say what the numbers are, and what the tests assume if that is asked for or is short."""
    sentences = [_said("the estimates are ", columns, map(_measure, columns))]
    if any(column.rows for column in columns):
        sentences += _on_cells(columns, style)
    sentences.append(
        _said("p-values and intervals come from ", columns, map(_source, columns), "from ")
    )
    sentences.append(
        _said("the p-values, stars and intervals are ", columns, map(_own_correction, columns))
    )
    if style.adjust:
        sentences.append(_on_adjustment(columns, *style.adjust, bool(style.stars)))
    if "control_mean" in stats:
        start = "the control mean is the mean outcome of "
        sentences.append(_said(start, columns, [column.control[1] for column in columns], "of "))
        if any(column.facts.weights and column.control[1] for column in columns):
            sentences.append("Means are weighted if the estimates are.")
    sentences += _on_assumptions(columns, with_assumptions)
    return Cell.joined(_with_labels(join(" ", sentences), style.labels))


def _measure(column: Column) -> str:
    first, *others = parts_in(column.title)
    title = Prose(first._replace(text=first.text[:1].lower() + first.text[1:]), *others)
    ratios = f"{column.facts.exponentiated}s" if column.facts.exponentiated else ""
    return join(", as ", [title, ratios])


def _on_cells(columns: list[Column], style: Style) -> list[str]:
    """Explain what stands under the estimates, and the stars."""
    with_errors = [column for column in columns if "se" in style.below_in(column)]
    beneath = {
        "se": _on_standard_errors(with_errors),
        "interval": f"{format_confidence(style.alpha)} confidence intervals are in brackets.",
        "pvalue": f"P-values are in {'braces' if 'se' in style.below else 'parentheses'}.",
    }
    kinds = dict.fromkeys(kind for column in columns for kind in style.below_in(column))
    sentences = [beneath[kind] for kind in kinds]
    if style.stars:
        levels = (f"{'*' * count} p <= {level:g}" for count, level in enumerate(style.stars, 1))
        sentences.append(", ".join(levels) + ".")
    return sentences


def _on_standard_errors(columns: list[Column]) -> str:
    if not (places := _places(columns, [column.jackknife for column in columns])):
        has_any = any(column.errors.notna().any() for column in columns)
        return "Standard errors are in parentheses." if has_any else ""
    kinds = "; ".join(f"{kind} in {_named(own, columns)}" for kind, own in places.items())
    kinds = kinds if len(places) > 1 else next(iter(places))
    unused = "the p-values, stars and intervals do not come from them."
    if not any(column.package for column in columns):
        return f"Conventional jackknife standard errors ({kinds}) are in parentheses; {unused}"
    where = _named([column.place for column in columns if column.jackknife], columns)
    return (
        f"Standard errors are in parentheses. Those in {where} are conventional jackknife standard "
        f"errors ({kinds}), and there {unused}"
    )


def _source(column: Column) -> str:
    """Complete "P-values and intervals come from ..."."""
    usual, tests = column.usual_test, f"{column.facts.test} tests".lstrip()
    if usual and column.package:
        return f"the {usual.removesuffix(' SE')} standard errors that {column.package} reports"
    if usual:
        but = ", unless a letter says otherwise" * column.has_several_tests
        return f"{tests} based on {_TESTS.get(usual, usual)}{but}"
    if column.has_several_tests:
        return f"the {tests} that the letters name"
    return tests if column.facts.test else ""


def _own_correction(column: Column) -> str:
    if not column.correction:
        return ""
    method, count = column.correction
    # Holm's method gives no intervals.
    intervals = " (with Bonferroni's intervals)" if method == "holm" else ""
    name = _CORRECTIONS[method].partition(",")[0]
    return f"adjusted for {count:,} comparisons by {name}{intervals}"


def _on_adjustment(columns: list[Column], method: str, family: str, has_stars: bool) -> str:
    sizes = {len(tests) for tests in families(columns, family)}
    tests = counted(sizes.pop(), "coefficient") if len(sizes) == 1 else "coefficients"
    where = "the table" if family == "table" else f"each {family}"
    if family == "column" and columns[0].place.panel:
        where += ", across the panels"
    others = "stars and intervals" if has_stars else "intervals"
    return (
        f"Adjusted p-values use {_CORRECTIONS[method]}, over the {tests} tested in {where}. "
        f"The {others} are not adjusted."
    )


def _on_assumptions(columns: list[Column], are_wanted: bool | None) -> list[str]:
    """State the guarantees, and each distinct assumption with the columns that make it."""
    assumptions = [column.facts.invariance for column in columns]
    if are_wanted is None:
        # Assumptions that differ only in the weighting are stated once.
        unweighted = [c.facts.unweighted_invariance or c.facts.invariance for c in columns]
        is_one_test = have_same_inference(columns) and not any(c.has_several_tests for c in columns)
        are_wanted = is_one_test and len(set(unweighted)) == 1
        if are_wanted and len(set(assumptions)) > 1:
            assumptions = [text + ", after any weighting" for text in unweighted]
    if not (are_wanted and any(assumptions)):
        return []
    return [
        _said("the tests assume that ", columns, assumptions, "that "),
        _said("they are then ", columns, map(_guarantees, columns)),
    ]


def _guarantees(column: Column) -> str:
    """Complete "They are then ...". Where rows differ in their tests, each claim names its own."""
    claims = []
    for name, guarantee in column.content.guarantees.items():
        test = column.content.inference.get(name, "")
        claim = _OWN_GUARANTEES.get((test, guarantee), _GUARANTEES[guarantee])
        claims.append(f"{claim} ({test})" if test and column.has_several_tests else claim)
    return ", or ".join(dict.fromkeys(claims))


def _with_labels(text: str, labels: Labels) -> Parts:
    """Put the user's labels in the place of the variables' names."""
    return [labels.of(part.text) if part.is_variable else part.text for part in parts_in(text)]


def _said(start: str, columns: list[Column], endings: Iterable[str], again: str = "") -> str:
    """Return a sentence with the ending that all columns have, or else each with its places.

    A column may have none. In the later clauses, `again` takes the place of `start`.
    """
    places = _places(columns, endings)
    if [len(own) for own in places.values()] == [len(columns)]:
        return capitalised(start) + next(iter(places)) + "."
    clauses = [
        f"{'in' if position else 'In'} {_named(own, columns)}, {again if position else start}" + end
        for position, (end, own) in enumerate(places.items())
    ]
    return join("; ", clauses) + "." if clauses else ""


def _places(columns: list[Column], values: Iterable[str]) -> dict[str, list[Place]]:
    """Return the places of the columns that have each value that is not empty."""
    places: dict[str, list[Place]] = {}
    for column, value in zip(columns, values, strict=True):
        if value:
            places.setdefault(value, []).append(column.place)
    return places


def _named(places: list[Place], columns: Sequence[Column]) -> str:
    """Name some of a table's places as whole columns or whole panels, if they are."""
    table = [column.place for column in columns]
    panels = list(dict.fromkeys(place.panel for place in places))
    numbers = sorted({place.number for place in places})
    if places == [place for place in table if place.number in numbers]:
        return _columns(numbers)
    if places == [place for place in table if place.panel in panels]:
        return f"panel{'s' * (len(panels) > 1)} {in_prose(panels, len(panels))}"
    each = (_columns([n for its, n in places if its == panel]) for panel in panels)
    return ", and ".join(f"{own} of panel {panel}" for own, panel in zip(each, panels, strict=True))


def _columns(numbers: list[int]) -> str:
    if len(numbers) > 2 and numbers[-1] - numbers[0] == len(numbers) - 1:
        return f"columns {numbers[0]} to {numbers[-1]}"
    return f"column{'s' * (len(numbers) > 1)} {in_prose([*map(str, numbers)], len(numbers))}"
