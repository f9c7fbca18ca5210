"""Choose the candidate controls that predict a target, which is the outcome or a treatment.

`Lassos` weights the target and the candidates, and partials out whatever the model always holds.
The functions below it take those arrays. A lasso chooses first, with a plug-in or a cross-validated
penalty, and forward selection may then look for the predictors that it left out.

That second step is needed because the plug-in penalty admits a column only if its own score stands
out. In a small sample, or with few clusters, each of several strong predictors is noise to the
others, and none of them may stand out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from invreg import heuristics
from invreg._typing import Bools, Floats, Ints, Seed
from invreg.arguments import generator_from
from invreg.core.linalg.algebra import column_norms, norm, thin_svd
from invreg.core.linalg.projections import absorbed_effects
from invreg.core.linalg.units import Units
from invreg.core.selecting import FOLDS, cross_validated_lasso, quiet_solver
from invreg.core.tolerances import ABSORBED, SPANNED_SQUARE
from invreg.design import Design
from invreg.estimators.effects import absorbed_terms
from invreg.exceptions import InvregError

# These constants are Belloni, Chernozhukov and Hansen's. The penalty exceeds the largest score by
# the factor c, with a probability of about 1 - gamma.
_PENALTY_C, _PENALTY_GAMMA = 1.1, 0.05
_PLUGIN_ROUNDS, _POST_LASSO_ROUNDS = 100, 15  # the most times that the loadings are estimated
_FIRST_COLUMNS = 5  # the first loadings come from a regression on this many columns
_LEAST_LOADING = 1e-6  # for a column that is non-zero only on rows that are fitted exactly
# On columns of unit scale, a smaller coefficient is what the solver leaves on a copy of a column.
_LEAST_COEFFICIENT = 1e-6
# Loadings have converged when they change this little, and each lasso is solved well beyond that.
_LOADING_TOLERANCE, _LASSO_TOLERANCE = 1e-6, 1e-10

Penalty = Literal["post-lasso", "plugin", "cv"]
Picks = tuple[int, ...]  # positions among the candidates


@dataclass(frozen=True)
class Selection:
    """The candidates that were chosen for one target, by each step."""

    by_lasso: Picks
    by_forward: Picks = ()

    @property
    def picks(self) -> Picks:
        return tuple(sorted(self.by_lasso + self.by_forward))


def runs_forward(design: Design, penalty: Penalty, forward: bool) -> bool:
    """Tell whether forward selection follows the lassos: only a clustered plug-in one needs it."""
    return forward and penalty != "cv" and design.cluster is not None


class Lassos:
    """It chooses among `candidates`, on the design's rows and with its weights and clusters.

    The design's absorbed effects and its columns at the positions `kept` are partialled out of
    the candidates, and of each target.
    """

    def __init__(
        self,
        design: Design,
        kept: Sequence[int],
        candidates: Floats,
        penalty: Penalty,
        forward: bool,
        rng: Seed,
    ):
        n = len(design.y)
        self._penalty, self._runs_forward = penalty, runs_forward(design, penalty, forward)
        self._roots = np.ones(n) if design.weights is None else np.sqrt(design.weights)
        groupings = design.clusterings
        self._clusterings = [Units(n, g.codes) for g in groupings]

        effects = list(absorbed_terms(design))
        if design.intercept is not None:
            effects.append(np.zeros(n, dtype=np.intp))
        self._has_mean, self._nuisance = bool(effects), absorbed_effects(effects, self._roots)
        controls, varies = self._partial_out(design.X[:, list(kept)])
        controls = self._nuisance.residualize(controls[:, varies].T).T  # removes rounding error
        self._nuisance = self._nuisance.extended(thin_svd(controls / column_norms(controls))[0])

        values, varies = self._partial_out(candidates)
        self._usable, self._X = np.flatnonzero(varies), values[:, varies]
        if penalty == "cv":
            self._order = self._shuffled_units(rng)

    @property
    def uses_extended_bic(self) -> bool:
        return uses_extended_bic(self._X, self._clusterings)

    def choose(self, target: Floats, name: str) -> Selection:
        """Return the candidates that predict an unweighted target."""
        values, varies = self._partial_out(target[:, None])
        if not varies[0]:
            raise InvregError(
                f"{name!r} does not vary once the mean, the absorbed effects and the kept controls "
                "are taken out; check the column, and what the model holds beside it."
            )
        if self._usable.size == 0:
            return Selection(())
        if self._penalty == "cv":
            support = cross_validated_support(
                values[:, 0], self._X, self._order, *self._clusterings
            )
        elif self._penalty == "plugin" and not self._clusterings:
            support = plugin_support(values[:, 0], self._X)
        else:
            support = post_lasso_support(values[:, 0], self._X, self._clusterings)
        by_forward = self._added_to(support, values[:, 0]) if self._runs_forward else ()
        return Selection(tuple(self._usable[support].tolist()), by_forward)

    def overlooked(self, target: Floats, chosen: Sequence[int]) -> Picks:
        """Return the candidates that forward selection adds to the `chosen` ones."""
        values, varies = self._partial_out(target[:, None])
        if not (varies[0] and self._usable.size):
            return ()
        return self._added_to(np.isin(self._usable, chosen), values[:, 0])

    def faint_confounders(
        self, treatment: Floats, errors: Floats, chosen: Sequence[int], room: int
    ) -> list[Picks]:
        """Return sets of left-out candidates that predict the treatment, and the `errors` too.

        They count only if the candidates predict the treatment as a whole, or those of the errors
        do. So neither a random treatment nor an outcome that no candidate moves gives any, except
        by chance.
        """
        values, varies = self._partial_out(np.column_stack([treatment, errors]))
        is_chosen = np.isin(self._usable, chosen)
        if not varies.all() or is_chosen.all():
            return []
        columns = _residualized(values, self._X, is_chosen)
        X, d, e = columns[:, :-2], columns[:, -2], columns[:, -1]
        found = shared_predictors(d, e, X, self._clusterings, room)
        if not found or not (
            is_predicted(d, X, self._clusterings)
            or shared_predictors(e, d, X, self._clusterings, room)
        ):
            return []
        return [tuple(self._usable[picks].tolist()) for picks in found]

    def unseen_bias(self, treatment: Floats) -> float:
        """Return the standard errors by which a confounder that just escapes the lassos biases.

        A plug-in lasso admits a column if its score is z standard errors, so if its correlation is
        about ``z / sqrt(n)``. With that correlation in both targets, the bias is ``z^2 / sqrt(n)``.
        """
        values, varies = self._partial_out(treatment[:, None])
        if not (varies[0] and self._usable.size):
            return 0.0
        n, p = self._X.shape
        z = plugin_penalty(n, p, 0.1 / np.log(n)) / (2 * np.sqrt(n))
        effective = np.median(_effective_rows(values[:, 0], self._X, self._clusterings))
        return float(z**2 / np.sqrt(effective))

    def _added_to(self, support: Bools, values: Floats) -> Picks:
        """Run forward selection from a `support`, for a target's partialled-out `values`."""
        extended = extended_support(values, self._X, support, self._clusterings)
        return tuple(self._usable[extended & ~support].tolist())

    def _partial_out(self, columns: Floats) -> tuple[Floats, Bools]:
        """Weight columns and partial out the kept terms. Also tell which columns still vary."""
        if self._has_mean:  # centring first keeps a large mean from hiding a column's variation
            columns = columns - columns[0]
            columns -= columns.mean(axis=0)
        columns = columns * self._roots[:, None]
        values = self._nuisance.residualize(columns.T).T
        return values, np.abs(values).max(axis=0) > ABSORBED * np.abs(columns).max(axis=0)

    def _shuffled_units(self, rng: Seed) -> Ints:
        """Return the rows, or the clusters, in the random order that assigns them to folds."""
        if len(self._clusterings) > 1:
            raise InvregError(
                "Two-way clusters leave no independent folds for `penalty='cv'`; use "
                "`penalty='post-lasso'`."
            )
        count = self._clusterings[0].count if self._clusterings else len(self._roots)
        if count < 4:
            units = "clusters" if self._clusterings else "rows"
            raise InvregError(f"Cross-validation needs at least 4 {units}; got {count}.")
        return generator_from(rng).permutation(count)


# The lassos


def plugin_support(target: Floats, X: Floats) -> Bools:
    """Return the columns chosen under the plug-in penalty, with the lasso's own residuals.

    This rule reproduces the authors' abortion and crime results. Its first residual is the target
    itself. It does not suit clusters: the signal that the lasso leaves in its residuals then
    raises the loadings until strong confounders are dropped.
    """
    target, X = _unit_scale(target), _unit_scale(X)
    penalty, residual = plugin_penalty(*X.shape), target
    previous: Floats = np.zeros(X.shape[1])
    for _ in range(_PLUGIN_ROUNDS):
        loadings = loadings_from(residual, X)
        if np.allclose(loadings, previous, rtol=_LOADING_TOLERANCE, atol=0):
            break
        coefficients = _lasso(target, X, penalty, loadings)
        residual, previous = target - X @ coefficients, loadings
    return coefficients != 0


def post_lasso_support(target: Floats, X: Floats, clusterings: Sequence[Units] = ()) -> Bools:
    """Return the columns chosen under the plug-in penalty, with least-squares residuals.

    This is the rule of ``rlasso`` in the R package hdm (Chernozhukov, Hansen and Spindler 2016).
    The first round has half the penalty, and takes its loadings from a regression on the columns
    most correlated with the target. Each later one takes them from those that the last one chose.
    """
    (n, p), target, X = X.shape, _unit_scale(target), _unit_scale(X)
    penalty = plugin_penalty(n, p, 0.1 / np.log(n))
    strongest = np.argsort(-np.abs(target @ X), kind="stable")[:_FIRST_COLUMNS]
    residual, support = _residual(target, X[:, strongest]), np.zeros(p, dtype=bool)
    for step in range(_POST_LASSO_ROUNDS):
        loadings = loadings_from(residual, X, clusterings)
        coefficients = _lasso(target, X, penalty if step else penalty / 2, loadings)
        previous, support = support, np.abs(coefficients) > _LEAST_COEFFICIENT
        if not support.any() or np.array_equal(support, previous):
            break
        residual = _residual(target, X[:, support])
    return support


def cross_validated_support(
    target: Floats, X: Floats, order: np.ndarray, clusters: Units | None = None
) -> Bools:
    """Return the columns chosen at the least ten-fold error.

    `order` is a permutation that assigns the rows to folds, or the clusters if there are any.
    """
    from sklearn.model_selection import PredefinedSplit

    path: dict[str, Any] = {"eps": 0.01, "max_iter": 10_000}
    if clusters:
        path["cv"], order = PredefinedSplit(order[clusters.codes] % FOLDS), np.arange(len(X))
    return cross_validated_lasso(_unit_scale(target), _unit_scale(X), order, **path) != 0


def plugin_penalty(n: int, p: int, gamma: float = _PENALTY_GAMMA) -> float:
    """Return lambda for the objective ``|y - Xb|^2 + lambda * sum(loading_j * |b_j|)``."""
    from scipy.special import ndtri

    return float(2 * _PENALTY_C * np.sqrt(n) * -ndtri(gamma / (2 * p)))


def loadings_from(residual: Floats, X: Floats, clusterings: Sequence[Units] = ()) -> Floats:
    """Return the size of each column's scores, the products of the column and the residual.

    Scores are summed within clusters before they are squared (Belloni, Chernozhukov, Hansen and
    Kozbur 2016). With two-way clusters, each column takes the larger of its two loadings.
    """
    sums = [units.weighted_sums(residual, X) for units in clusterings or [Units(len(X))]]
    squares = np.max([np.einsum("gj,gj->j", scores, scores) for scores in sums], axis=0)
    return np.maximum(np.sqrt(squares / len(X)), _LEAST_LOADING)


def _lasso(target: Floats, X: Floats, penalty: float, loadings: Floats) -> Floats:
    from sklearn import config_context
    from sklearn.linear_model import Lasso

    lasso = Lasso(
        penalty / (2 * len(X)), fit_intercept=False, tol=_LASSO_TOLERANCE, max_iter=100_000
    )
    with quiet_solver(), config_context(skip_parameter_validation=True):
        lasso.fit(np.asfortranarray(X / loadings), target, check_input=False)
    return lasso.coef_ / loadings


def _residual(target: Floats, X: Floats) -> Floats:
    return target - X @ np.linalg.lstsq(X, target, rcond=None)[0]


def _unit_scale(values: Floats) -> Floats:
    values = values / np.abs(values).max(axis=0)  # so that squares neither overflow nor vanish
    return values / np.sqrt(np.mean(values**2, axis=0))


# Forward selection


def extended_support(
    target: Floats, X: Floats, support: Bools, clusterings: Sequence[Units]
) -> Bools:
    """Add columns one at a time, and keep the steps up to the least BIC.

    A step may raise the BIC if later ones make up for it. With more columns than clusters, the
    plain BIC would keep every step. Chen and Chen's (2008) extended BIC is then used, with their
    gamma at 1/2. It also penalises the number of ways to choose the columns.
    """
    count, is_extended = _fewest_units(X, clusterings), uses_extended_bic(X, clusterings)
    size, n_left_out = int(support.sum()), int((~support).sum())
    room = count // heuristics.FORWARD_UNITS_PER_COLUMN - size
    steps = min(heuristics.FORWARD_MAX_STEPS, room, n_left_out)
    columns = _residualized(target, X, support)
    X, residual = columns[:, :-1], columns[:, -1]  # views, which each step updates
    added, bic_gains = [], [0.0]  # how far the BIC has fallen after each step
    for step in range(steps):
        squares = np.einsum("ij,ij->j", columns, columns)
        free = squares[:-1] > SPANNED_SQUARE
        if squares[-1] <= SPANNED_SQUARE or not free.any():
            break
        explained = free * (residual @ X) ** 2 / np.maximum(squares[:-1], SPANNED_SQUARE)
        unexplained = np.maximum(1 - explained / squares[-1], SPANNED_SQUARE)
        # Bartlett's correction of the likelihood ratio, for the columns already fitted.
        gains = -np.log(unexplained) * _effective_rows(residual, X, clusterings)
        gains *= 1 - (size + step + 2.5) / count
        best = int(gains.argmax())
        added.append(best)
        ways = max((n_left_out - step) / (step + 1), 1) if is_extended else 1
        bic_gains.append(bic_gains[-1] + gains[best] - np.log(count * ways))
        direction = X[:, best] / np.sqrt(squares[best])
        columns -= np.outer(direction, direction @ columns)
    extended = support.copy()
    extended[added[: int(np.argmax(bic_gains))]] = True
    return extended


def _residualized(targets: Floats, X: Floats, support: Bools) -> Floats:
    """Scale X and then the targets to unit length, and project the `support` out of them."""
    columns = np.column_stack([X, targets])
    columns /= column_norms(columns)
    basis = thin_svd(columns[:, np.flatnonzero(support)])[0]
    columns -= basis @ (basis.T @ columns)
    return columns


def uses_extended_bic(X: Floats, clusterings: Sequence[Units]) -> bool:
    """The BIC is extended if the columns outnumber the clusters, or else the rows."""
    return X.shape[1] > _fewest_units(X, clusterings)


def _fewest_units(X: Floats, clusterings: Sequence[Units]) -> int:
    return min((units.count for units in clusterings), default=len(X))


def _effective_rows(residual: Floats, X: Floats, clusterings: Sequence[Units]) -> Floats:
    """Count the independent rows behind each column's correlation with the residual.

    That is about the number of clusters if both are constant within them, and the number of rows if
    either is independent from row to row. Each cluster's own cosine tells which, with little noise.
    """
    effective = np.full(X.shape[1], float(len(X)))
    for units in clusterings:
        scores = np.square(units.weighted_sums(residual, X)).sum(axis=0)
        largest = units.sum(residual**2) @ units.weighted_sums(np.ones(len(X)), X**2)
        cosines = scores / np.maximum(largest, np.finfo(float).tiny)  # their mean square
        # The number of clusters of equal size that would hold as much information.
        equal_clusters = len(X) ** 2 / np.square(units.sizes, dtype=float).sum()
        effective = np.minimum(
            effective, equal_clusters / np.maximum(cosines, equal_clusters / len(X))
        )
    return effective


# Confounders that no step chose


def is_predicted(target: Floats, X: Floats, clusterings: Sequence[Units]) -> bool:
    """Tell whether the columns' squared z statistics add up to more than chance gives."""
    X = X[:, column_norms(X) ** 2 > SPANNED_SQUARE]
    X = X / column_norms(X)
    squares = (target @ X) ** 2 / (target @ target) * _effective_rows(target, X, clusterings)
    # By chance the sum has a variance of twice the sum of the columns' squared correlations.
    gram = X.T @ X if X.shape[1] <= len(X) else X @ X.T
    return bool((squares - 1).sum() > heuristics.CONFOUNDER_Z * np.sqrt(2 * np.vdot(gram, gram)))


def shared_predictors(
    source: Floats, other: Floats, X: Floats, clusterings: Sequence[Units], room: int
) -> list[Ints]:
    """Return the sets of the `source`'s predictors whose fit to it evidently predicts `other`.

    A set has up to `room` columns, the strongest first. The two targets are orthogonal.
    """
    squares = column_norms(X) ** 2
    explained = (source @ X) ** 2 / np.where(squares > SPANNED_SQUARE, squares, np.inf)
    if X.shape[1] <= room:  # close columns may predict only by their difference
        inverse = np.linalg.pinv(X.T @ X, SPANNED_SQUARE, hermitian=True)
        variances = np.where(squares > SPANNED_SQUARE, inverse.diagonal(), np.inf)
        explained = np.maximum(explained, (source @ X @ inverse) ** 2 / variances)
    z = np.sqrt(explained / (source @ source or 1.0) * _effective_rows(source, X, clusterings))
    best = np.argsort(-z, kind="stable")[:room]
    found: list[Ints] = []
    counts = {np.count_nonzero(z[best] > cutoff) for cutoff in heuristics.FAINT_PREDICTOR_Z}
    for count in sorted(counts - {0}):
        some = X[:, best[:count]]
        fitted = some @ np.linalg.lstsq(some.T @ some, source @ some, rcond=SPANNED_SQUARE)[0]
        fitted -= source * (source @ fitted) / (source @ source)
        scores = fitted * other
        noise = max(norm(units.sum(scores)) for units in [Units(len(X)), *clusterings])
        if abs(scores.sum()) > heuristics.CONFOUNDER_Z * noise:
            found.append(best[:count])
    return found
