"""The debiased lasso with Holm's correction, the paper's rival for a wide partial null."""

import numpy as np
from numpy.typing import ArrayLike

from invreg.arguments import generator_from
from invreg.exceptions import InvregError
from invreg.inference.linear.lasso import quiet_solver
from invreg.simulation.generators import Seed
from invreg.simulation.rivals import checked_arrays

FOLDS = 5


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
        # Cauchy columns that share an outlier are nearly equal: the fit settles, but how the
        # lasso splits it between them does not.
        model.fit(columns, y).importance()
    return float(min(1.0, X.shape[1] * model.pvalues_[: X.shape[1]].min()))
