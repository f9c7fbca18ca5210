"""The tests that the paper compares its own with.

ANOVA, the sketched F-test (SF) and Cui, Guo and Zhong's test (CGZ) are analytic. The debiased lasso
with Holm's correction is the rival for a partial null with more columns than rows.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, special

from invreg._typing import Floats, Seed
from invreg.arguments import check_choice, generator_from
from invreg.core.selecting import quiet_solver
from invreg.exceptions import InvregError

FOLDS = 5


def anova_test(y: ArrayLike, X: ArrayLike, controls: ArrayLike | None = None) -> float:
    """Test that the coefficients of `X` are zero, by the classical F-test.

    Parameters
    ----------
    y : array of shape (n,)
        The outcome.
    X : array of shape (n, p)
        The tested columns.
    controls : array of shape (n, q) or None
        The other columns. No intercept is added.

    Returns
    -------
    float
        The p-value.

    Examples
    --------
    >>> from invreg import simulation
    >>> sample = simulation.sparse_sample(0)
    >>> round(simulation.anova_test(sample.outcome(0), sample.X[:, :3]), 2)
    0.03
    """
    y, X = checked_arrays(y, X)
    Z = np.empty((len(y), 0)) if controls is None else checked_arrays(y, controls)[1]
    n, p, q = len(y), X.shape[1], Z.shape[1]
    if p + q >= n:
        raise InvregError(
            f"The F-test needs more rows than columns, but there are {n} rows and {p + q} "
            "columns; use `sketched_f_test`."
        )
    columns = np.column_stack([Z, X, y])
    R = linalg.qr(columns, mode="r", check_finite=False)[0]
    if np.any(np.abs(np.diag(R)[:-1]) <= 1e-12 * np.linalg.norm(columns[:, :-1], axis=0)):
        raise InvregError("The F-test needs linearly independent columns; drop the redundant ones.")
    explained, unexplained = np.sum(R[q : q + p, -1] ** 2), R[q + p, -1] ** 2
    return float(special.betainc((n - p - q) / 2, p / 2, unexplained / (explained + unexplained)))


def sketched_f_test(y: ArrayLike, X: ArrayLike, *, k: int | None = None, rng: Seed = None) -> float:
    """Test the global null by an F-test on a random sketch of the columns (SF).

    Parameters
    ----------
    y : array of shape (n,)
        The outcome.
    X : array of shape (n, p)
        The tested columns. The model has no intercept.
    k : int or None
        The number of Gaussian combinations of the columns; by default ``min(n // 2, p)``.
    rng : int, Generator or None
        The source of the combinations.

    Returns
    -------
    float
        The p-value, which is exact for independent normal errors of equal variance.

    References
    ----------
    Li, Kim and Wei (2020), "Randomized tests for high-dimensional regression: a more efficient
    and powerful solution", NeurIPS.

    Examples
    --------
    >>> from invreg import simulation
    >>> sample = simulation.sparse_sample(0)
    >>> round(simulation.sketched_f_test(sample.outcome(0), sample.X, rng=0), 2)
    0.53
    """
    y, X = checked_arrays(y, X)
    n, p = X.shape
    k = min(n // 2, p) if k is None else k
    if not isinstance(k, int | np.integer) or not 1 <= k <= min(n - 1, p):
        raise InvregError(f"`k` must be an integer from 1 to {min(n - 1, p)}; got {k!r}.")
    return anova_test(y, X @ generator_from(rng).standard_normal((p, k)))


def cgz_test(y: ArrayLike, X: ArrayLike, *, variance: str = "rcv", rng: Seed = None) -> float:
    """Test the global null by Cui, Guo and Zhong's U-statistic (CGZ).

    The statistic estimates ``|Sigma beta|**2``, and is compared with a normal distribution.

    Parameters
    ----------
    y : array of shape (n,)
        The outcome.
    X : array of shape (n, p)
        The tested columns. The model has an intercept.
    variance : {"rcv", "sample"}
        How to estimate the error variance: by refitted cross-validation, or as the variance of
        `y`. The first screens ``m / log(m)`` columns by correlation on one random half of ``m``
        rows, refits on the other half, and averages over the two ways round. It uses one split.
    rng : int, Generator or None
        The source of the split.

    Returns
    -------
    float
        The asymptotic p-value.

    References
    ----------
    Cui, Guo and Zhong (2018), "Test for high-dimensional regression coefficients using refitted
    cross-validation variance estimation", Annals of Statistics 46, 958-988.

    Examples
    --------
    >>> from invreg import simulation
    >>> sample = simulation.sparse_sample(0)
    >>> round(simulation.cgz_test(sample.outcome(0), sample.X, rng=0), 2)
    0.94
    """
    check_choice("variance", variance, ("rcv", "sample"))
    y, X = checked_arrays(y, X)
    n = len(y)
    if n < 12:
        raise InvregError(f"The CGZ test needs at least 12 rows; got {n}.")
    y, X = y - y.mean(), X - X.mean(axis=0)
    gram = X @ X.T
    products = _pair_terms(gram) * _pair_terms(np.outer(y, y))
    statistic = (products.sum() - np.trace(products)) / (n * (n - 1) * (1 - 2 / n) ** 2)
    noise = y.var(ddof=1) if variance == "sample" else _refitted_variance(y, X, rng)
    return float(special.ndtr(-n * statistic / (noise * np.sqrt(2 * _trace_of_square(gram)))))


def debiased_lasso_test(
    y: ArrayLike, X: ArrayLike, controls: ArrayLike | None = None, *, rng: Seed = None
) -> float:
    """Test that the coefficients of `X` are zero, by hidimstat's debiased lasso.

    Parameters
    ----------
    y : array of shape (n,)
        The outcome.
    X : array of shape (n, p)
        The tested columns.
    controls : array of shape (n, q) or None
        The other columns. The model has an intercept.
    rng : int, Generator or None
        The source of the folds.

    Returns
    -------
    float
        The smallest of the tested columns' Holm-adjusted p-values, which is Bonferroni's.

    Notes
    -----
    As in the R package hdi, which the paper uses, the columns are standardised and the first
    lasso is cross-validated. Unlike hdi's, the nodewise lassos are not: their penalty is
    ``sqrt(log(p + q) / n)``.

    Examples
    --------
    >>> from invreg import simulation
    >>> sample = simulation.sparse_sample(0)
    >>> y, X = sample.outcome(0), sample.X
    >>> 0 <= simulation.debiased_lasso_test(y, X[:, :3], X[:, 3:8]) <= 1
    True
    """
    try:
        from hidimstat import DesparsifiedLasso
    except ImportError as error:
        raise InvregError("The debiased lasso needs hidimstat: `pip install hidimstat`.") from error
    from sklearn import config_context
    from sklearn.linear_model import Lasso, LassoCV
    from sklearn.model_selection import KFold

    y, X = checked_arrays(y, X)
    columns = X if controls is None else np.hstack([X, checked_arrays(y, controls)[1]])
    n, p = columns.shape
    if n < 2 * FOLDS or p < 2 or np.any(np.ptp(columns, axis=0) == 0):
        raise InvregError(
            f"The debiased lasso needs at least {2 * FOLDS} rows and 2 columns, none constant."
        )
    columns, y = (columns - columns.mean(axis=0)) / columns.std(axis=0), (y - y.mean()) / y.std()
    seed = int(generator_from(rng).integers(1 << 31))
    penalties = np.abs(y @ columns).max() / n * np.geomspace(1, 0.02, 25)
    model = DesparsifiedLasso(
        estimator=LassoCV(alphas=penalties, cv=KFold(FOLDS, shuffle=True, random_state=seed)),
        model_x=Lasso(alpha=np.sqrt(np.log(p) / n), fit_intercept=False),
        preconfigure_model_x_path=False,
        random_state=seed,
    )
    with quiet_solver(), config_context(skip_parameter_validation=True):
        # Cauchy columns that share an outlier are nearly equal. The fitted values then converge,
        # but the coefficients do not, and the solver would warn.
        model.fit(columns, y).importance()
    return float(min(1.0, X.shape[1] * model.pvalues_[: X.shape[1]].min()))


def checked_arrays(y: ArrayLike, X: ArrayLike) -> tuple[Floats, Floats]:
    """Return a varying outcome and a matrix with as many rows, both finite."""
    try:
        y, X = np.asarray(y, dtype=float), np.asarray(X, dtype=float)
    except (TypeError, ValueError) as error:
        raise InvregError(f"The outcome and the columns must be numeric: {error}") from error
    if y.ndim != 1 or X.ndim != 2 or len(y) != len(X) or X.size == 0:
        raise InvregError(
            f"The outcome must have shape (n,) and the columns (n, p); got {y.shape} and {X.shape}."
        )
    if not (np.isfinite(y).all() and np.isfinite(X).all()):
        raise InvregError("The data hold missing or infinite values; drop those rows.")
    if np.ptp(y) == 0:
        raise InvregError("The outcome is constant, so there is nothing to test.")
    return y, X


def _pair_terms(gram: Floats) -> Floats:
    """Add to each centred inner product what removes the bias that centring gave it."""
    lengths = np.diag(gram)
    return gram + (np.add.outer(lengths, lengths) - 2 * gram) / (2 * len(gram))


def _trace_of_square(gram: Floats) -> float:
    """Estimate tr(Sigma^2) without bias, from the inner products of the centred rows."""
    n = len(gram)
    total = (n - 1) * (n - 2) * np.sum(gram**2) + np.trace(gram) ** 2
    return float((total / (n - 1) - n * np.sum(np.diag(gram) ** 2)) / (n * (n - 2) * (n - 3)))


def _refitted_variance(y: Floats, X: Floats, rng: Seed) -> float:
    """Estimate the error variance by refitted cross-validation, as `cgz_test` describes."""
    halves = np.array_split(generator_from(rng).permutation(len(y)), 2)
    estimates = []
    for screen, refit in (halves, halves[::-1]):
        centred = X[screen] - X[screen].mean(axis=0)
        lengths = np.sqrt(np.einsum("ij,ij->j", centred, centred))
        strength = np.abs(y[screen] @ centred) / np.where(lengths > 0, lengths, np.inf)
        chosen = np.argsort(-strength)[: int(len(screen) / np.log(len(screen)))]
        design = np.column_stack([np.ones(len(refit)), X[np.ix_(refit, chosen)]])
        coefficients, _, rank, _ = np.linalg.lstsq(design, y[refit], rcond=None)
        estimates.append(np.sum((y[refit] - design @ coefficients) ** 2) / (len(refit) - rank))
    return float(np.mean(estimates))
