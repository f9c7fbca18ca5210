"""The shared tolerances for rounding error. `heuristics` has the tuned thresholds.

Residual vectors, bases and columns are scaled to length one before any of these applies, so none
depends on the units of the data. A "square" is a squared length.
"""

import numpy as np

EPS = float(np.finfo(float).eps)

# --- Ties ---

# Statistics this close, relatively, are equal. Rounding is some 1e-13 after a few projections;
# counting a near miss as a tie can only raise a p-value.
TIE = 1e-9
# Statistics that are kept in single precision are equal if they are this close.
SINGLE_PRECISION_TIE = 1e-6
# A ridge statistic with little shrinkage has a narrow range. TIE shrinks too, down to this factor.
LEAST_TIE_FACTOR = 1e-3
# Correlations this close tie when columns are selected, and the first column wins.
SELECTION_TIE = 1e-11
# Two numbers that one short computation gives, and that differ by less, are the same number.
ROUNDING = 1e-13
# A user's statistic has a scale of its own: this share of its mean size counts as zero.
USER_SLACK = 1e-12
# Units whose shares of a variance are this close, relative to the largest, have the same rank.
TIED_UNITS = 1e-8
# Two curves of `method="paired"` this close are one. Fitting [Z, gZ] can cost half of the digits.
SAME_CURVE = 1e-8

# --- Zeros ---

# A sum of squares below this, which is ROUNDING squared, is zero but for rounding.
ZERO_SQUARE = 1e-26
# So is one below this, if the vector came through an eigenproblem or a Gram matrix first.
ZERO_SQUARE_FROM_GRAM = 1e-20
# A score along a direction with no variance is an effect, and not rounding, above this square.
LEAST_EFFECT_SQUARE = 1e-18
# A correlation or a lasso coefficient below this is zero but for rounding.
ZERO_CORRELATION = 1e-12
# At this penalty, the lasso path has reached least squares.
END_OF_PATH = 1e-9
# A difference of squares below this share of them has cancelled down to rounding.
CANCELLED = 1e-14
# Residuals within this many roundings of the outcome's length mean a perfect fit.
PERFECT_FIT_ROUNDINGS = 50
# Lengths above this, or below its reciprocal, have squares that may overflow or vanish.
SAFE_LENGTH = 1e140
# This ratio stands in for infinity, and its reciprocal for zero. Both can still be squared.
HUGE_RATIO = 1e100

# --- Spans ---

# A unit vector lies in a span if its residual has less than this square. That applies to the
# eigenvalues of M_cc and of Gram matrices, which are accurate to about 1e-15 times their size.
SPANNED_SQUARE = 1e-10
# A pivot of the dummies' Gram matrix is zero below this. Weakly linked levels give small true ones.
SPANNED_PIVOT = 1e-11
# A residual that was computed directly is zero below this length.
SPANNED_LENGTH = 1e-10
# A group element that moves a vector less than this square out of a span preserves the span.
PRESERVED_SQUARE = 1e-14
# Permutations leave a vector unmoved if they change it by less than this length.
UNMOVED_LENGTH = 1e-6
# A coefficient with more than this share in the null space of the design is not identified.
UNDETERMINED_SHARE = 1e-6
# A restriction that the others imply contradicts them if its value is off by more, relatively.
CONTRADICTION = 1e-9
# A user's group must keep inner products this well. It may be written with rounded constants.
ORTHOGONAL = 1e-9
# A candidate control is absorbed if the effects leave less than this share of its largest value.
ABSORBED = 1e-9
# A column whose mean is below this share of its largest value has been centred by the user.
# It is this large since that may have been done in single precision.
CENTRED = 1e-7
# A control's part in a block is rounding error below a length in this range. To fit noise
# only costs information; to skip a true control leaks this share of the other blocks' errors.
BLOCK_NOISE_RANGE = 1e-12, 1e-7

# --- Choices between algorithms ---

# A Gram matrix may replace an SVD if its eigenvalues span no more than this: in one pass, or two.
ONE_GRAM_PASS, TWO_GRAM_PASSES = 1e-5, 1e-8
# Ferrari's formula loses the small roots of a monic quartic with larger coefficients.
FERRARI_LIMIT = 1e4

# --- Inversion ---

# Null values are multiples of the residuals' length. Past this one the residuals are lost in TIE,
# and the p-value is taken to stay as it is.
HORIZON = 1e6
# Variances are clipped to this range where they only set the scale of a polynomial.
LEAST_SCALE_SQUARE = 1e-12
# A draw's variance leaves the band that is used to screen it with no more than this chance.
BAND_FAILURE = 1e-15
# The band is widened by this share of the variance, so that rounding and ties stay inside it.
BAND_MARGIN = 1e-6

# --- Searches ---

# A GLM's iterations stop once the deviance changes by less, absolutely or relatively.
GLM_DEVIANCE = 1e-11
# It has converged if another Newton step moves no linear predictor by more than this share. A row
# under separation moves by a hundredth or more, for ever.
GLM_STEP = 1e-3
# Newton's method has converged once a step is this share of Pearson's chi-squared, in squares.
GLM_NEWTON_SQUARE = 1e-22
# A separated row's mean ends within this share of the mean outcome from its own outcome.
GLM_EDGE = 1e-6
# Such a row then keeps this share of the mean weight: nothing to a test, yet enough for a rank.
GLM_SEPARATED_WEIGHT = 1e-12
# The iterations leave this much error in a t statistic, by whether they are Newton's.
GLM_NOISE = {True: 2e-8, False: 1e-5}
# An interval's end is found to this share of a standard error.
SEARCHED_END = 1e-6
