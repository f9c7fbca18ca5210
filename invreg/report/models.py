"""The models that tables and plots accept, and the rows in which their coefficients are compared.

`FittedModel` states what is needed of invreg's results. `Estimates` gives the same members to
margins, tests and other packages' fits, so that they can stand beside them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from invreg._typing import Floats
from invreg.design import Design, columns_of
from invreg.design.syntax import split_outside_brackets
from invreg.exceptions import InvregError
from invreg.report.content import ModelFacts, SummaryContent
from invreg.report.estimates import Estimates, Terms, column_from_frame
from invreg.report.packages import ForeignFit, fits_in, foreign_fit

Models = Any  # one model, a list or a dict of them, or a list with dicts


class FittedModel(ABC):
    """What tables and plots need of a model's results. `invreg.Results` documents each member."""

    @property
    @abstractmethod
    def design(self) -> Design: ...

    @property
    @abstractmethod
    def params(self) -> pd.Series: ...

    @property
    @abstractmethod
    def is_wide(self) -> bool: ...

    @property
    @abstractmethod
    def invariance(self) -> Any: ...

    @property
    @abstractmethod
    def df_resid(self) -> int: ...

    @property
    @abstractmethod
    def resid(self) -> pd.Series: ...

    @property
    @abstractmethod
    def fittedvalues(self) -> pd.Series: ...

    @property
    @abstractmethod
    def facts(self) -> ModelFacts: ...

    @property
    def _tabled(self) -> tuple[str, ...]:
        """The coefficients that are shown unless others are named."""
        return self.design.names

    def _with_rows(self, names: Sequence[str]) -> Design:
        """Return the design with only some of its regressors."""
        design = self.design
        X = design.X[:, [design.names.index(name) for name in names]]
        return replace(design, X=X, names=tuple(names))

    @abstractmethod
    def summary_frame(self, terms: Terms | None = None, alpha: float = 0.05) -> pd.DataFrame: ...

    @abstractmethod
    def conf_int(
        self, alpha: float = 0.05, terms: Terms | None = None, *, simultaneous: bool = False
    ) -> pd.DataFrame: ...

    @abstractmethod
    def confidence_set(self, term: str, alpha: float = 0.05) -> list[tuple[float, float]]: ...

    @abstractmethod
    def pvalue_curve(self, term: str, values: Any) -> Floats: ...

    def _facts_under(self, method: str) -> ModelFacts:
        """Return the facts for a test by some method, if the assumptions depend on that."""
        return self.facts

    @abstractmethod
    def _standard_errors(self, terms: Terms | None) -> pd.Series: ...

    @abstractmethod
    def _content(
        self, terms: Terms | None, alpha: float, with_global: bool = True
    ) -> SummaryContent: ...


TabledModel = FittedModel | Estimates


def checked_model(res: Any) -> FittedModel:
    """Refuse anything but a result of invreg."""
    if not isinstance(res, FittedModel):
        raise InvregError(
            f"Expected a fitted model of invreg; got {type(res).__name__}. Convert a "
            "statsmodels fit with `invreg.from_statsmodels`."
        )
    return res


def named_models(results: Any, names: Sequence[str] | None) -> tuple[list[str], list[TabledModel]]:
    """Return the names and the models that the user gave in any of the forms of `Models`."""
    entries = named_entries(results)
    models = tabled_models([model for _, model in entries])
    return checked_names([name for name, _ in entries] if names is None else names, entries), models


def holds_models(entry: Any) -> bool:
    """Tell a collection of models from a single one."""
    is_single = isinstance(entry, str | pd.DataFrame) or not isinstance(entry, Iterable)
    return not is_single or fits_in(entry) is not None


def named_entries(results: Any) -> list[tuple[str, Any]]:
    """List what the user gave for each column, with its key or else its number."""
    results = fits_in(results) or results
    is_list = holds_models(results) and not isinstance(results, Mapping)
    entries: list[tuple[str, Any]] = []
    for entry in results if is_list else [results]:
        if isinstance(entry, Mapping):  # such as the result of `ols_test_outcomes`
            entries += [(str(name), model) for name, model in entry.items()]
            continue
        for model in fits_in(entry) or [entry]:
            entries.append((f"({len(entries) + 1})", model))
    return entries


def checked_names(names: Sequence[str], columns: Sequence[Any]) -> list[str]:
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != len(columns):
        raise InvregError(f"`model_names` has {len(listed)} names for {len(columns)} models.")
    return listed


def tabled_models(given: Sequence[Any]) -> list[TabledModel]:
    """Check the models, and let other packages' fits spell their coefficients as the rest do."""
    models = [_tabled_model(res) for res in given]
    if not models:
        raise InvregError("There are no models to show; pass at least one.")
    foreign = [res for res in models if isinstance(res, ForeignFit) and res.uses_formulaic]
    others = [res.design for res in models if res not in foreign]
    for res in foreign:
        res.spell_like(others)
    return models


def _tabled_model(res: Any) -> TabledModel:
    if isinstance(res, FittedModel):
        return res
    if isinstance(res, pd.DataFrame):
        return column_from_frame(res)
    if hasattr(type(res), "_as_column"):
        return res._as_column()
    if (fit := foreign_fit(res)) is None:
        raise InvregError(
            "Expected a fitted model of invreg, statsmodels, pyfixest or linearmodels, or margins, "
            f"contrasts or a test from invreg; got {type(res).__name__}."
        )
    return fit


def _interaction_key(name: str) -> tuple[str, ...]:
    """Return a key that is equal for all the orders of an interaction's factors."""
    return tuple(sorted(split_outside_brackets(name, ":"))) if ":" in name else (name,)


def terms_by_model(
    models: list[TabledModel],
    terms: Terms | None,
    row_key: Callable[[str], tuple[str, ...]] = _interaction_key,
) -> tuple[list[str], list[dict[str, str]]]:
    """Return the rows in order, and for each model the row of each coefficient that it shows.

    Coefficients with one `row_key`, such as ``a:b`` and ``b:a``, share a row, under the name that
    comes first.
    """
    shown: list[dict[str, str]] = [{} for _ in models]
    rows: dict[tuple[str, ...], str] = {}

    def place(row_of: dict[str, str], names: Iterable[str]) -> None:
        for name in names:
            if name in row_of:
                continue
            row = rows.setdefault(row_key(name), name)
            rival = next((other for other, taken in row_of.items() if taken == row), None)
            row_of[name] = row
            if rival:
                # One model has two coefficients for this row. The one that names the row stays.
                moved = rival if name == row else name
                row_of[moved] = rows.setdefault(("", moved), moved)

    if terms is None:
        for res, row_of in zip(models, shown, strict=True):
            place(row_of, () if res.is_wide else res._tabled)
        terms = ()
    for term in [terms] if isinstance(terms, str) else terms:
        errors = []
        for res, row_of in zip(models, shown, strict=True):
            try:
                place(row_of, [res.design.names[j] for j in columns_of(res.design, term)])
            except InvregError as error:
                errors.append(error)
        if len(errors) == len(models):  # a term need only be in one model
            raise errors[-1]
    return list(dict.fromkeys(rows.values())), shown
