"""What a fit returns: numbers from `inference`, under the names of `design`, and in words."""

from invreg.results.ols import OLSResults

__all__ = ["OLSResults"]
