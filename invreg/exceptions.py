"""The error and the warnings that invreg raises."""

import os
import sys
import warnings
from types import FrameType


class InvregError(ValueError):
    """Bad input, or a request that the data cannot answer."""


class UnknownOptionError(InvregError, TypeError):
    """A keyword is unknown. This is also a TypeError, which is what Python raises for one."""


class NothingToTest(InvregError):
    """The tested columns add nothing to the others."""


class NotConverged(InvregError):
    """A model that a test needs has no maximum likelihood, or none was found."""


class NoStepDown(InvregError):
    """A step-down cannot run here. Each caller names its own way to ask for Holm's correction."""

    def __init__(self, obstacle: str, remedy: str = "Use `adjusted_pvalues(method='holm')`."):
        super().__init__(f"{obstacle} {remedy}")
        self.obstacle, self._remedy = obstacle, remedy

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.obstacle, self._remedy)


class InvregWarning(UserWarning):
    """Base class of every invreg warning."""


class CollinearityWarning(InvregWarning):
    """Some coefficients are not identified, and are reported as NaN."""


class DataWarning(InvregWarning):
    """The data were read, but perhaps not as intended."""


class DegenerateTestWarning(InvregWarning):
    """The test cannot tell the null from any alternative."""


class PowerWarning(InvregWarning):
    """The result is valid, but another option would detect much more."""


class SmallGroupWarning(InvregWarning):
    """There are too few transformations for a p-value to reach 5%."""


class ValidityWarning(InvregWarning):
    """The test may reject a true null too often."""


def warn(message: str, category: type[InvregWarning]) -> None:
    """Warn, pointing at the first caller outside the package."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(package)
        or frame.f_globals.get("__name__") in ("functools", "contextlib")  # their wrappers
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
