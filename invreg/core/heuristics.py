"""TODO."""

# from inference.choice
# The guarded test's power, as a line in that of plain flips, fitted on 588 designs.
GUARDED_POWER_INTERCEPT, GUARDED_POWER_SLOPE = -0.13, 1.15
AUTO_POWER_GIVEN_UP = 0.25  # the share of their power that is given up where flips may over-reject
AUTO_ENOUGH_POWER = 0.6  # from which the block t-test is hardly ever better, and is not tried
AUTO_ENOUGH_JOINT_POWER = 0.3  # the same, where it pays for Bonferroni's level
AUTO_SMALL_LEVERAGE = 0.04  # if no unit has more of the information, flips need no closer look
AUTO_DOMINANT_LEVERAGE = 0.25  # with a row of this share, permutations can cost most of the power
AUTO_MAX_TESTED = 12

# from inference.skewness
HARMFUL_SKEWNESS = 0.2  # the skewness of an estimate from which sign flips miss their level
SKEWNESS_MIN_TAIL = 8  # the fewest extreme residuals whose signs can show asymmetry
SKEWNESS_EVIDENT_Z = 2.7  # the z statistic of those signs
UNEQUAL_SPREAD_Z = 2.5  # the z statistic of a larger spread

# from inference.choice
AUTO_SKEWED_REGRESSOR = HARMFUL_SKEWNESS / 4  # a skewness of 4 is that of an outcome with 5% events

# from inference.engine.guard
GUARD_FROM_LEVERAGE = 0.1  # a unit keeps its full weight up to this share
GUARD_STEEPNESS = 8  # steep, yet continuous, so that a p-value does not jump at the threshold
GUARD_MIN_WEIGHT = 1e-6  # keeps the columns of Z that only dominant units identify

# from inference.engine.carriers
ROTATION_MAX_UNITS = 3  # with more, so few draws tie that it matters little how the ties break
ROTATION_MIN_LEVERAGE = (
    0.25  # of the information, between them; else the guard gives no tiny weights
)
ROTATION_NEGLIGIBLE_EFFECT = (
    0.005  # with less of the effect than this, the other units give a test no power
)
# Carriers that hold like parts check each other best, so they are rotated sooner: once the others
# hold under a fifth of the effect, and the guard has taken away half of what they had.
ROTATION_SIMILAR_UNITS, ROTATION_EFFECT_LEFT, ROTATION_EFFECT_KEPT = 0.8, 0.2, 0.5
ROTATION_UNUSED_LEVERAGE = (
    0.35  # if the others had more of the information, the guard must not leave it unused
)
ROTATION_REJECTION_LEVEL = (
    0.075  # the 5% level, and a margin for the chance in the user's own draws
)

# from inference.reliability
DOMINANT_TOTAL_LEVERAGE = 0.5  # the share that a few units must hold between them to be named
RISKY_LARGEST_LEVERAGE, RISKY_TOP_FIVE_LEVERAGE = (
    0.5,
    0.85,
)  # the guard checks the largest unit against a few others alone
RISKY_FOURTH_LEVERAGE = (
    0.095,
    0.105,
)  # several clusters that are just too small for the guard to act

# from inference.guarantees
# How much of the tested directions may be fitted exactly within single units, in dimensions.
MAX_FITTED_DIMENSIONS = 0.01
# How much variance permutations may miss, as a share of what they reproduce.
MAX_MISSED_VARIANCE = 0.1

# from inference.methods.exact_global
# With fewer units the interval for the centre is so wide that the test has little power.
EXACT_GLOBAL_FROM_UNITS = 30

# from inference.lags
LAG_MIN_PAIRS = 12

# from estimators.factors
FEW_TREATED_LEVELS = 4
HARMFUL_LAG_BIAS = 0.3  # in standard errors; it takes a test at 5% to about 6%

# from results.advice
FEW_TREATED_CLUSTERS = 4
MANY_CONTROLS_PER_ROW = 0.1  # as a share of the rows
LITTLE_POWER_PVALUE = 0.04  # a test that cannot get below it rejects only by the luck of its draws

# from results.diagnostics
FEW_EFFECTIVE_UNITS, HIGH_LEVERAGE = 10, 0.5

# from design.builders.serial
# Longer stretches are more nearly independent. Eight still let sign flips reach the 1% level.
TIME_BLOCKS = 8
TIME_BLOCK_MIN_ROWS = 5  # in a stretch

# from inference.statistics.adaptive
# The default ridge gets the remaining weight. These were chosen on the paper's two tables, with
# other seeds than the reported ones. The small penalty needs most: no other part stands in for it.
ADAPTIVE_SMALL_RIDGE_WEIGHT, ADAPTIVE_MAXIMUM_WEIGHT, ADAPTIVE_RANKS_WEIGHT = 0.7, 0.05, 0.2

# from inference.blocks.power
FLIPS_LIKE_T_FROM_BLOCKS = 24  # effective blocks, from which the flips behave as a t-test does

# from inference.blocks.search
BLOCKS_BALANCED_LEVELS = 40  # up to this many absorbed levels are balanced like any other control
BLOCKS_MAX_TESTED = 24  # wider hypotheses are dealt, but not swapped
# Effort is in the units of `Items.cost`. It is counted, not timed, so that results repeat.
BLOCKS_TRIAL_EFFORT = 700  # for each column
BLOCKS_FINAL_EFFORT = 3_500
BLOCKS_MAX_TRIALS = 5
BLOCKS_POOR_INFORMATION = 0.75  # of the information
BLOCKS_WORTHWHILE_GAIN = 0.015  # a chance to gain this much power earns the whole final effort
BLOCKS_ENOUGH_POWER = 0.84  # a z-test has 0.851

# from inference.blocks.swaps
SWAP_INITIAL_NOISE = 0.25  # the noise at the start, as a share of one item's information
SWAP_ROUNDS_PER_ITEM = 4
SWAP_CANDIDATES = 24  # items of a block that one round considers
SWAP_EXACT_CHECKS = 12  # swaps of a pair of blocks that are computed exactly, where that is dear

# from inference.blocks.t_power
BLOCK_T_WEAK_CUTOFFS = (
    0.0,
    0.03,
    0.1,
    0.3,
)  # blocks with less than this share of the best one's may be left out
BLOCK_T_WEIGHT_EXPONENTS = (0.0, 0.25, 0.5)  # weights are this power of the information
BLOCK_T_BOUNDED_LEVEL = 1e-4  # unequal weights must leave the interval bounded at this level
BLOCK_T_MIN_GAIN = 0.01  # in power, for which the plain mean of the blocks is given up

# from estimators.glm
GLM_ROWS_PER_COEFFICIENT = 10  # with fewer, a binary model's estimates are biased away from zero

# from estimators.glm_nulls
GLM_HARMFUL_BIAS = 0.25  # in standard errors; a logit's test at 5% then rejects about 7%
# The skewness of a score, and its variance over the pooled one, from which the bound is too weak.
GLM_VERY_SKEWED, GLM_EXCESS_DISPERSION = 0.35, 1.6

# from inference.linear.glm_scores
# The bound on the p-value starts at the first skewness of the score, and is whole from the second.
# Between them it is loose, and so binds at small levels only, where mild skewness does its harm.
GLM_BOUND_FROM_SKEWNESS, GLM_FULL_BOUND_SKEWNESS = 0.05, 0.2
GLM_BOUND_LOOSENESS = 0.15

# from inference.staggered.few_treated
DID_MAX_BLOCKS = 16  # more would add little power
DID_MIN_EFFECTIVE_CLUSTERS = 2.5  # with fewer, sign flips mistake unequal effects for evidence

# from inference.staggered.flips
# If no cluster has more of the information, and the model has no more columns for each row, then
# leverage is negligible and the variance hardly moves from draw to draw.
DID_NEGLIGIBLE_LEVERAGE = 0.02

# from estimators.reassignment_remarks
ROBUST_T_FROM_TREATED = 5  # with fewer, a robust variance is too erratic to divide by
MAX_VARIATION_BETWEEN_STRATA = (
    0.01  # the share of the treatment's variation that may lie between strata
)
MAX_MISPLACED_WEIGHT = 0.05  # the share of the estimate's weight that may sit on the wrong strata

# from estimators.assigned_controls
CONTROL_TRIALS, CONTROL_CHANCE_MATCHES = (
    200,
    4,
)  # re-assignments tried, and how many may show the same pattern
OTHER_ARM_SURE, OTHER_ARM_LIKELY = (
    0.001,
    0.1,
)  # chances that any ordinary covariate would avoid an arm as well
MANY_DOSES = 12
MIN_ARM_SIZE = 3  # with fewer units, a covariate has the tested arm's size too often

# from estimators.assigned_groups
GROUPING_TRIALS, GROUPING_CHANCE_MATCHES = (
    1000,
    2,
)  # re-assignments tried, and how many may show the pattern
GROUPING_MIN_GROUPS = 3
GROUPING_UNMIXED_SHARE = (
    0.25  # the share of the groups that chance would mix, and that lie in one arm instead
)

# from inference.randomization.carriers
INTERACTION_FEW_UNITS, INTERACTION_FEW_SHARE = (
    30,
    0.25,
)  # effective units, and their share; a normal covariate leaves a third
INTERACTION_MIN_UNITS = 8  # the residuals of so few units say little of their variance
INTERACTION_NOISE_RATIO = 1.3  # their variance, over that of all rows

# from estimators.selection
CONFOUNDER_SHIFT = 1.5  # in standard errors; needless controls seldom move an estimate so far

# from inference.linear.stepwise
FORWARD_MAX_STEPS = 15
FORWARD_UNITS_PER_COLUMN = 3  # the search stops before the support leaves too little to judge by

# from inference.groups.__init__
SUBGROUP_FROM_UNITS = 1000

# from inference.groups.signs
THIN_PRODUCT_TERMS = 100  # terms
# Tables beat a matrix product for up to this many terms, from this many draws and units.
LOOKUP_MAX_TERMS, LOOKUP_FROM_DRAWS, LOOKUP_FROM_UNITS = 32, 2000, 2000

# from inference.engine.plans
# In multiplications of a matrix product: a draw's pass over one row, and one fast signed sum.
ROW_COST, FAST_SUM_COST = 200, 400
SPARSE_FROM_UNITS = (
    1000  # clusters and levels; with fewer of either, signed sums cost less than sparse scores
)
SPARSE_UNITS_PER_LEVEL = 3  # with fewer, the controls may leave so little of D that it loses digits
SPARSE_ROWS_PER_CLUSTER = (
    3  # with fewer, sparse scores save nothing over transforming whole vectors
)

# from inference.engine.quadratic_ratio
EXPAND_ROWS_PER_CONTROL = 50

# from inference.engine.sign_sums
SCATTER_FROM_ROWS = 5_000  # with fewer, gathering each unit's rows costs less than a sparse array

# from inference.engine.variance_band
# Below these, a band is too wide or costs more than it saves.
SCREEN_FROM_DRAWS, SCREEN_FROM_UNITS, SCREEN_FROM_CONTROLS = 1500, 1000, 2
SCREEN_MAX_WIDTH = 0.9  # as a share of D, anywhere on the line
SCREEN_DRAWS_PER_CONTROL = 10  # the exact norms take as long as a few draws for each control

# from inference.engine.compression
# Up to this size, dummies that cross the units cost less than a pass over the rows in each draw.
COMPRESS_MAX_LEVELS = 32
COMPRESS_MAX_CELLS = 40_000_000

# from inference.statistics.shared_draws
SHARED_SUMS_MAX_CONTROLS = 4  # with more, the shared vectors' residuals cost less than signed sums

# from inference.linear.absorb
# Effects beside the largest become dense columns if those are small, or few and not huge.
DENSE_EFFECTS_CELLS, DENSE_EFFECTS_FEW_LEVELS, DENSE_EFFECTS_MAX_CELLS = 4_000_000, 100, 100_000_000

# from inference.linear.dummies
DENSE_PRODUCT_FROM_SHARE = 0.02  # the share of entries from which BLAS beats a sparse product

# from inference.linear.leverage
# Beside absorbed effects, blocks up to the first size are always decomposed. Up to the second,
# that pays only for more than a few columns.
EIGEN_SMALL_BLOCK, EIGEN_MAX_BLOCK = 48, 128
LEVERAGE_FEW_COLUMNS = 4
# Of many units, most have little leverage, and a series costs far less than their eigenvalues.
SERIES_FROM_UNITS, SERIES_FROM_RANK = 500, 8

# from inference.linear.glm
GLM_SPARSE_FROM_ROWS = 2000

# from estimators.long_factor
ABSORB_FROM_LEVELS = 100  # fewer dummies cost little
