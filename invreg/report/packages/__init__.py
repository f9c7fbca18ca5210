"""Other packages' fits as columns of a table. None of those packages is imported here.

Every number is read from the fit as it is, and the table says whose it is.
"""

from typing import Any

from invreg.report.packages.base import ForeignFit
from invreg.report.packages.from_linearmodels import CrossSectionFit, PanelFit
from invreg.report.packages.from_pyfixest import PyfixestFit
from invreg.report.packages.from_statsmodels import StatsmodelsFit

__all__ = ["ForeignFit", "fits_in", "foreign_fit"]


def foreign_fit(fitted: Any) -> ForeignFit | None:
    """Return the column for a fit of statsmodels, pyfixest or linearmodels, or else None."""
    if _is_from(fitted, "statsmodels", "model", "params", "conf_int"):
        return StatsmodelsFit(fitted)
    if _is_from(fitted, "pyfixest", "_coefnames", "_depvar"):
        return PyfixestFit(fitted)
    if _is_from(fitted, "linearmodels.panel", "model", "std_errors"):
        return PanelFit(fitted)
    if _is_from(fitted, "linearmodels.iv", "model", "std_errors"):
        return CrossSectionFit(fitted)
    return None


def fits_in(fitted: Any) -> list[Any] | None:
    """Return the fits in one of pyfixest's multiple estimations, or None for anything else."""
    is_multiple = _is_from(fitted, "pyfixest", "all_fitted_models")
    return list(fitted.all_fitted_models.values()) if is_multiple else None


def _is_from(fitted: Any, package: str, *attributes: str) -> bool:
    has_their_class = any(cls.__module__.startswith(f"{package}.") for cls in type(fitted).__mro__)
    return has_their_class and all(hasattr(fitted, name) for name in attributes)
