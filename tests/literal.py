"""The tests of docs/methods.rst written out with n x n matrices, one draw at a time.

Nothing is shared with the package but the list of group elements.
"""

import numpy as np
from scipy.linalg import orth
from sklearn.linear_model import lars_path


def elements_of(res):
    draws = res._fit.draws
    return draws.transform(np.eye(res.nobs), 0, draws.count).transpose(1, 2, 0)


def annihilator(Z):
    basis = orth(Z, 1e-9) if Z.size else Z
    return np.eye(len(Z)) - basis @ basis.T


def inverse_roots(M, units):
    H = np.zeros_like(M)
    for rows in units:
        values, axes = np.linalg.eigh(M[np.ix_(rows, rows)])
        roots = [value**-0.5 if value > 1e-10 else 0 for value in values]
        H[np.ix_(rows, rows)] = axes @ np.diag(roots) @ axes.T
    return H


class Literal:
    def __init__(self, res, tested, guard=True):
        design = res.design
        root = np.ones(res.nobs) if design.weights is None else np.sqrt(design.weights)
        dummies = [np.eye(effect.n_levels)[effect.codes] for effect in design.absorbed]
        positions = [design.names.index(name) for name in tested]
        self.y, self.X = root * design.y, root[:, None] * design.X[:, positions]
        self.Z = root[:, None] * np.hstack([np.delete(design.X, positions, axis=1), *dummies])
        self.M = annihilator(self.Z)
        self.tilde = self.M @ self.X
        self.elements, self.method = elements_of(res), res.method
        self.enumerated = res.facts.enumerated
        by_cluster = design.cluster is not None and res.invariance != "permutation"
        codes = design.cluster.codes if by_cluster else np.arange(res.nobs)
        self.may_guard = guard and res.invariance == "sign"
        exact = all(np.allclose(self.M @ g @ self.Z, 0) for g in self.elements)
        exact &= all(np.allclose(g @ g.T, np.eye(res.nobs)) for g in self.elements)
        self.use_units([np.flatnonzero(codes == code) for code in np.unique(codes)], exact)

    def use_units(self, units, exact):
        self.units, self.exact = units, exact
        corrected = self.method == "studentized" and not exact
        self.H = inverse_roots(self.M, units) if corrected else np.eye(len(self.M))
        self.guarded = corrected and self.may_guard

    def start(self, L):
        """The matrix that turns y - Xb into the vector that the draws transform."""
        if not self.guarded:
            return self.H @ self.M
        roots = np.empty(len(L))
        for rows in self.units:
            share = np.sum((self.H @ L)[rows] ** 2) / np.sum(L**2)
            roots[rows] = np.sqrt(max(1e-6, min(1, 0.1 / max(share, 1e-300)) ** 8))
        M = annihilator(roots[:, None] * orth(self.Z, 1e-9))
        return inverse_roots(M, self.units) @ M * roots / roots[:, None]

    def quadratic(self, v, L):
        self.loadings = L
        if self.method == "residual":
            return np.sum((L.T @ v) ** 2)
        adjusted = self.H @ self.M @ v
        return np.sum((L.T @ v) ** 2) / sum(np.sum((L[c].T @ adjusted[c]) ** 2) for c in self.units)

    def projection(self, v):
        return self.wald(v) if self.method == "wild" else self.quadratic(v, orth(self.tilde, 1e-9))

    def signed(self, v):
        return np.sign(self.tilde[:, 0] @ v) * np.sqrt(self.projection(v))

    def ridge(self, v, penalty=None, standardize=True):
        X = self.tilde / np.sqrt(np.mean(self.tilde**2, axis=0)) if standardize else self.tilde
        U, d, _ = np.linalg.svd(X, full_matrices=False)
        U, d = U[:, d > 1e-9 * d[0]], d[d > 1e-9 * d[0]]
        return self.quadratic(v, U * d**2 / (d**2 + (penalty or np.mean(d**2))))

    def max(self, v):
        return self._among_columns(
            max(self.quadratic(v, x[:, None] / np.linalg.norm(x)) for x in self.tilde.T)
        )

    def sis(self, v, size):
        strength = np.abs(v @ self.tilde) / np.linalg.norm(self.tilde, axis=0)
        return self._among_columns(
            self.quadratic(v, orth(self.tilde[:, np.argsort(-strength)[:size]]))
        )

    def lasso(self, v, size):
        X = self.tilde / np.linalg.norm(self.tilde, axis=0)
        return self._among_columns(self.quadratic(v, orth(X[:, lasso_support(v, X, size)])))

    def _among_columns(self, value):
        """A statistic that chooses columns is guarded for all those that it could choose."""
        self.loadings = self.tilde / np.linalg.norm(self.tilde, axis=0)
        return value

    def wald(self, v):
        full = np.hstack([self.X, self.Z])
        solver = np.linalg.pinv(full, 1e-10)
        estimate, residuals = solver @ v, v - full @ (solver @ v)
        k = self.X.shape[1]
        scores = np.array([solver[:k, c] @ residuals[c] for c in self.units])
        return estimate[:k] @ np.linalg.solve(scores.T @ scores, estimate[:k])

    def test(self, statistic=None, value=0.0):
        """Return the observed statistic, the draws' and the p-value."""
        shifted = self.y - self.X @ np.broadcast_to(value, self.X.shape[1])
        if self.method == "paired":
            observed, null = 0.0, np.array([self._gain(g, shifted) for g in self.elements])
        else:
            statistic, e = statistic or self.projection, self.M @ shifted
            self.loadings = None
            observed = statistic(e)
            start = self.start(self.loadings) @ shifted
            null = np.array(
                [statistic(g @ (e if _is_identity(g) else start)) for g in self.elements]
            )
        hits = np.sum(null >= observed - 1e-9 * (abs(observed) or np.sum(shifted**2)))
        pvalue = hits / len(null) if self.enumerated else (hits + 1) / (len(null) + 1)
        return observed, null, pvalue

    def _gain(self, g, v):
        real, moved = (np.hstack([X, self.Z, g @ self.Z]) for X in (self.X, g @ self.X))
        return v @ annihilator(real) @ v - v @ annihilator(moved) @ v


def _is_identity(g):
    return np.allclose(g, g[0, 0] * np.eye(len(g)))


def lasso_support(v, X, size):
    """The first support of `size` columns along scikit-learn's lasso path."""
    path = lars_path(X, v, method="lasso")[2]
    for between in (path[:, 1:] + path[:, :-1]).T:
        if len(support := np.flatnonzero(np.abs(between) > 1e-13)) == size:
            break
    return support


def assert_same(result, literal):
    observed, null, pvalue = literal
    scale = np.abs(null).mean()
    np.testing.assert_allclose(result.statistic, observed, rtol=1e-7, atol=1e-9 * scale)
    np.testing.assert_allclose(result.null_distribution, null, rtol=1e-7, atol=1e-8 * scale + 1e-11)
    assert result.pvalue == pvalue
