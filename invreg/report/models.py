"""Read the list of models, and the terms, that a table or plot compares."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from invreg.design import columns_of
from invreg.exceptions import InvregError

if TYPE_CHECKING:
    from invreg.results.ols import OLSResults


def checked_model(res: Any) -> "OLSResults":
    from invreg.results.ols import OLSResults

    if not isinstance(res, OLSResults):
        raise InvregError(
            f"Expected the result of `ols_test` or `fit`; got {type(res).__name__}. Convert a "
            "statsmodels fit with `invreg.from_statsmodels`."
        )
    return res


def named_models(results: Any, names: Sequence[str] | None) -> tuple[list[str], "list[OLSResults]"]:
    if isinstance(results, Mapping):
        names, results = list(results) if names is None else names, results.values()
    models = list(map(checked_model, results if isinstance(results, Iterable) else [results]))
    if not models:
        raise InvregError("There are no models to show; pass at least one.")
    if names is None:
        return [f"({number})" for number in range(1, len(models) + 1)], models
    listed = [names] if isinstance(names, str) else [str(name) for name in names]
    if len(listed) != len(models):
        raise InvregError(f"`model_names` has {len(listed)} names for {len(models)} models.")
    return listed, models


def terms_by_model(
    models: "list[OLSResults]", terms: str | Iterable[str] | None
) -> tuple[list[str], list[list[str]]]:
    """Return the coefficients in order, and those of them that each model has."""
    shown: list[list[str]] = [[] for _ in models]
    if terms is None:
        shown = [[] if res.is_wide else list(res.design.names) for res in models]
        return list(dict.fromkeys(name for names in shown for name in names)), shown
    order: list[str] = []
    for term in [terms] if isinstance(terms, str) else terms:
        errors = []
        for res, names in zip(models, shown, strict=True):
            try:
                found = [res.design.names[j] for j in columns_of(res.design, term)]
            except InvregError as error:
                errors.append(error)
                continue
            names += found
            order += found
        if len(errors) == len(models):
            raise errors[-1]
    return list(dict.fromkeys(order)), shown
