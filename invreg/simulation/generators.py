"""The data-generating processes of Guo and Toulis's simulations."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from invreg._typing import Floats, Seed
from invreg.arguments import check_choice, check_count, generator_from
from invreg.exceptions import InvregError
from invreg.storage import Stored

DISTRIBUTIONS = ("normal", "t1", "t2", "lognormal")


@dataclass(frozen=True, eq=False)
class Sample(Stored, kind="simulation.Sample"):
    """One simulated design and its errors, from which any strength of signal can be made.

    Attributes
    ----------
    X : ndarray of shape (n, p)
        The tested columns.
    direction : ndarray of shape (p,)
        Their coefficients, scaled to unit length.
    controls : ndarray of shape (n, q)
        The untested columns; ``q`` is 0 for a global null.
    control_coefficients : ndarray of shape (q,)
        Their coefficients.
    errors : ndarray of shape (n,)
        The errors.

    Examples
    --------
    >>> from invreg import simulation
    >>> sample = simulation.sparse_sample(0)
    >>> sample.outcome(1.0).shape == sample.X.shape[:1]
    True
    """

    X: Floats
    direction: Floats
    controls: Floats
    control_coefficients: Floats
    errors: Floats

    def outcome(self, signal: float = 0.0) -> Floats:
        """Return the outcome when the tested coefficients have length `signal`."""
        null_outcome = self.controls @ self.control_coefficients + self.errors
        return null_outcome + signal * (self.X @ self.direction)


def dense_sample(
    rng: Seed = None,
    *,
    decay: str = "slow",
    sigma_norm: float = 100.0,
    design: str = "normal",
    errors: str = "normal",
    n: int = 50,
    p: int = 500,
    structure_seed: int | None = None,
    of_eigenvalues: bool = False,
) -> Sample:
    """Draw from the paper's Table 1: every coefficient is non-zero.

    Parameters
    ----------
    rng : int, Generator or None
        The source of randomness.
    decay : {"slow", "fast"}
        The square roots of the eigenvalues of Sigma fall as ``1/log(i + 1)``, or as ``i**-0.5``.
    sigma_norm : float
        The Frobenius norm of Sigma.
    design, errors : {"normal", "t1", "t2", "lognormal"}
        The distributions of the entries of ``W`` in ``X = W Sigma**0.5``, and of the errors.
    n, p : int
        The numbers of rows and columns.
    structure_seed : int or None
        An integer fixes the eigenvectors and the coefficients across samples. With None they
        change with every sample, so that power is an average over them.
    of_eigenvalues : bool
        Whether `decay` describes the eigenvalues themselves, and not, as in the paper, their roots.

    Returns
    -------
    Sample
        The table's columns are ``outcome(0)``, ``outcome(0.5)``, ``outcome(1)``, ``outcome(2)``.

    Examples
    --------
    >>> from invreg import simulation
    >>> simulation.dense_sample(0).X.shape
    (50, 500)
    """
    check_choice("decay", decay, ("slow", "fast"))
    _check_sizes(n=n, p=p)
    if not sigma_norm > 0:
        raise InvregError(f"`sigma_norm` must be positive; got {sigma_norm!r}.")
    rng = generator_from(rng)
    root = sigma_norm**0.5 * _covariance_root(decay, p, structure_seed or 0, of_eigenvalues)
    structure = rng if structure_seed is None else np.random.default_rng([structure_seed, 1])
    beta = structure.binomial(3, 0.3, p) + 0.3 * structure.standard_normal(p)
    X = _draw("design", design, (n, p), rng) @ root
    if structure_seed is None:
        # Shuffling and flipping the columns gives the eigenvectors a new orientation to beta, for
        # far less than the cost of a new orthogonal matrix.
        X = X[:, rng.permutation(p)] * rng.choice([-1.0, 1.0], p)
    return _global_sample(X, beta, _draw("errors", errors, (n,), rng))


def sparse_sample(
    rng: Seed = None,
    *,
    n: int = 40,
    p: int = 310,
    order: int = 10,
    errors: str = "normal",
    structure_seed: int | None = 0,
) -> Sample:
    """Draw from the paper's Table 2: five non-zero coefficients and a moving-average design.

    Parameters
    ----------
    rng : int, Generator or None
        The source of randomness.
    n, p : int
        The numbers of rows and columns.
    order : int
        The length of the moving average, the paper's ``T``.
    errors : {"normal", "lognormal"}
        Normal with variance 4, or a lognormal with a random sign whose logarithm has variance
        ``log(2)``, which also has variance 4.
    structure_seed : int or None
        An integer fixes the column means and the moving-average weights across samples, as the
        paper does. With None they change with every sample.

    Returns
    -------
    Sample
        The table's columns are squared lengths: 0.02 is ``outcome(0.02 ** 0.5)``.

    Examples
    --------
    >>> from invreg import simulation
    >>> simulation.sparse_sample(0).X.shape
    (40, 310)
    """
    check_choice("errors", errors, ("normal", "lognormal"))
    _check_sizes(n=n, p=p, order=order)
    rng = generator_from(rng)
    structure = rng if structure_seed is None else np.random.default_rng([structure_seed, 2])
    weights, means = structure.uniform(0, 1, order), structure.uniform(2, 3, p)
    innovations = rng.standard_normal((n, p + order - 1))
    X = np.lib.stride_tricks.sliding_window_view(innovations, order, axis=1) @ weights + means
    noise = _draw("errors", errors, (n,), rng) * (2.0 if errors == "normal" else 1.0)
    return _global_sample(X, _leading_ones(5, p), noise)


def wide_partial_sample(
    rng: Seed = None,
    *,
    design: str = "normal",
    errors: str = "normal",
    n: int = 60,
    n_tested: int = 80,
) -> Sample:
    """Draw from the paper's Figure 1: two controls, and more tested columns than rows.

    Parameters
    ----------
    rng : int, Generator or None
        The source of randomness.
    design, errors : {"normal", "t1", "t2", "lognormal"}
        The distributions of the independent entries of the design, and of the errors.
    n, n_tested : int
        The numbers of rows and of tested columns, of which the first two carry the signal.

    Returns
    -------
    Sample
        The figure runs from ``outcome(0)`` to ``outcome(1)``.

    Examples
    --------
    >>> from invreg import simulation
    >>> simulation.wide_partial_sample(0).X.shape
    (60, 80)
    """
    _check_sizes(n=n, n_tested=n_tested)
    rng = generator_from(rng)
    X = _draw("design", design, (n, n_tested), rng)
    controls = _draw("design", design, (n, 2), rng)
    noise = _draw("errors", errors, (n,), rng)
    return Sample(X, _leading_ones(2, n_tested), controls, _leading_ones(2, 2), noise)


def tall_partial_sample(
    rng: Seed = None,
    *,
    n_tested: int = 10,
    design: str = "normal",
    errors: str = "normal",
    n: int = 600,
    n_controls: int = 100,
) -> Sample:
    """Draw from the paper's appendix on p < n: tested columns that depend on many controls.

    Parameters
    ----------
    rng : int, Generator or None
        The source of randomness.
    n_tested : int
        The number of tested columns, of which the first ten carry the signal.
    design : {"normal", "t1", "t2", "lognormal"}
        The distribution of the entries of ``W`` in ``controls = W Sigma**0.5``.
    errors : {"normal", "t1", "t2", "lognormal"}
        The distribution of the errors, and of the noise in the tested columns.
    n, n_controls : int
        The numbers of rows and of controls.

    Returns
    -------
    Sample
        The paper's alternative is ``outcome(0.2)``.

    Examples
    --------
    >>> from invreg import simulation
    >>> simulation.tall_partial_sample(0).X.shape
    (600, 10)
    """
    _check_sizes(n=n, n_tested=n_tested, n_controls=n_controls)
    if n_tested > n_controls:
        raise InvregError(
            f"Each tested column needs a control of its own, so `n_tested` must be at most "
            f"`n_controls` ({n_controls}); got {n_tested}."
        )
    rng = generator_from(rng)
    controls = _draw("design", design, (n, n_controls), rng) @ _toeplitz_root(n_controls)
    block = n_controls // n_tested
    parents = controls[:, : block * n_tested].reshape(n, n_tested, block)
    X = (parents * rng.standard_normal((n_tested, block))).sum(axis=2)
    X += _draw("errors", errors, (n, n_tested), rng)
    noise = _draw("errors", errors, (n,), rng)
    return Sample(X, _leading_ones(10, n_tested), controls, _leading_ones(10, n_controls), noise)


def _draw(argument: str, name: str, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
    check_choice(argument, name, DISTRIBUTIONS)
    if name == "normal":
        return rng.standard_normal(shape)
    if name == "lognormal":
        # The paper's "Bernoulli(1/2)" factor has to be a sign for the errors to be symmetric.
        return rng.choice([-1.0, 1.0], shape) * rng.lognormal(0, np.sqrt(np.log(2)), shape)
    return rng.standard_cauchy(shape) if name == "t1" else rng.standard_t(2, shape)


def _global_sample(X: Floats, beta: Floats, errors: Floats) -> Sample:
    return Sample(X, beta / np.linalg.norm(beta), np.empty((len(X), 0)), np.empty(0), errors)


def _leading_ones(count: int, size: int) -> Floats:
    """Return the unit vector whose first `count` entries are equal, and whose others are zero."""
    return (np.arange(size) < count) / np.sqrt(min(count, size))


@lru_cache(maxsize=8)
def _covariance_root(decay: str, p: int, seed: int, of_eigenvalues: bool) -> Floats:
    """Return the symmetric root of a covariance matrix with Frobenius norm 1."""
    position = np.arange(1, p + 1)
    roots = 1 / np.log(position + 1) if decay == "slow" else position**-0.5
    roots = np.sqrt(roots) if of_eigenvalues else roots
    roots /= np.sum(roots**4) ** 0.25
    vectors = np.linalg.qr(np.random.default_rng([seed, 0]).standard_normal((p, p)))[0]
    return (vectors * roots) @ vectors.T


@lru_cache(maxsize=4)
def _toeplitz_root(p: int) -> Floats:
    values, vectors = np.linalg.eigh(0.5 ** np.abs(np.subtract.outer(range(p), range(p))))
    return (vectors * np.sqrt(values)) @ vectors.T


def _check_sizes(**sizes: int) -> None:
    for name, size in sizes.items():
        check_count(name, size)
