"""Every tuned threshold, with the evidence for it. `core.tolerances` has those on rounding.

Each section has a study in benchmarks/thresholds.py, which measures every one of its thresholds at
its value and on either side: size and power, notes that are missed or needless, or time.
data/thresholds.csv has the results, and a test fails if a value here has not been measured.

That study came after the values. Where another benchmark chose a value, its comment says "set by".
"Derived" values follow from the fact given. The rest were set by judgement. "Checked by" names a
further benchmark that exercises the rule.

Changing a statistical threshold, which is any outside the last section, changes released numbers,
guarantees or warnings. Such a change belongs in docs/upgrading.rst.

Limits on memory and on the length of messages, sizes of buffers and of inner simulations, and the
constants of published methods are not tuned thresholds, and stay beside their code.

A unit is a row or a cluster. Its partial leverage is its share of the information on the tested
coefficients.
"""

# --- Choosing a test ---
# The rules from here to AUTO_DOMINANT_LEVERAGE were set by benchmarks/calibration.py, on its 73
# fixed and about 1,500 random designs, and checked on fresh ones; see docs/calibration.rst. They
# were chosen as a whole, and no script derives a single value.

# The power of the default test is predicted by this line in the power that plain sign flips would
# have. The original fit was not kept. Checked by benchmarks/power_line.py, which refits the line on
# 677 fresh designs. It finds an intercept of -0.096 and a slope of 1.113, with standard errors of
# 0.010 and 0.015. So the line in use predicts 1.1 points too little on average, but either line
# misses a design's power by 8.1 points in root mean square.
GUARDED_POWER_INTERCEPT = -0.13
GUARDED_POWER_SLOPE = 1.15
# If no unit's partial leverage reaches this, sign flips are kept without predicting their power.
AUTO_SMALL_LEVERAGE = 0.04
# From this predicted power of sound sign flips, the jackknife is hardly ever better and is not
# tried. In a joint test it pays for Bonferroni's correction, so the bar is lower.
AUTO_ENOUGH_POWER = 0.6
AUTO_ENOUGH_JOINT_POWER = 0.3
# Weak but sound sign flips give way if the block t-test would have more power, or the first share
# of theirs if the default warns of them. Its power must reach the second multiple of its level.
AUTO_POWER_RATIO_IF_WARNED = 0.75
AUTO_USEFUL_POWER_RATIO = 2
# Flips that may over-reject also give way if the jackknife has this share of their power.
AUTO_POWER_RATIO_IF_RISKY = 0.5
# They may over-reject if the effective number of clusters is below the first of these, and the
# fourth largest one's partial leverage is in the range. Four noisy clusters can then reject, and
# the guard hardly acts on them. The worst size passed 7.5% on 19 of 93 such random designs, and on
# 18 of the 438 others without a warning.
AUTO_FEW_CLUSTERS = 10.5
AUTO_RISKY_FOURTH_LEVERAGE = (0.06, 0.13)
# A joint test counts as one of few treated clusters if those hold this share of its information.
# A single thin lead among an event study's many does not.
AUTO_FEW_TREATED_JOINT_SHARE = 0.3
# Permutations are not added if a row has this partial leverage, as they then cost much power. Weak
# sign flips then count as risky: their worst size passed 7.5% on 11 of 84 such random designs.
AUTO_DOMINANT_LEVERAGE = 0.25
# A hypothesis on more coefficients than this always gets the default test.
AUTO_MAX_TESTED = 12
# From this skewness of an estimate, sign flips miss their level, and invreg warns. Checked by
# benchmarks/placebo.py.
HARMFUL_SKEWNESS = 0.2
# A regressor this skewed gets permutations too. Derived: an outcome with 5% events has a skewness
# of about 4, which the regressor would then turn into harmful skewness of the estimate.
AUTO_SKEWED_REGRESSOR = HARMFUL_SKEWNESS / 4
# So does a treatment of whole clusters from this skewness, as with 7 of 20 or 25 of 100 treated.
# A cluster's score is an average, and rarely has a skewness above 2.
AUTO_SKEWED_CLUSTERS = 0.1
# In a joint test the permutations pay for Bonferroni's correction, with 10 to 20 points of power.
# So they are added only up to this share of treated clusters.
AUTO_JOINT_TREATED_SHARE = 0.25
# Approximate permutations of a treatment also take the plain estimate, from this skewness of the
# residuals or scores. Counts with a mean of one have it.
PLAIN_PERMUTATIONS_FROM_SKEWNESS = 1.0
# The jackknife's tail follows the deviations of this many of the largest units exactly. Those of
# any others count as one chi-squared term.
JACKKNIFE_EXACT_UNITS = 64
# The global test is exact by default from this many units. With fewer, the interval for the
# intercept is so wide that the exact test has little power.
EXACT_GLOBAL_FROM_UNITS = 30
# From this many units, sampler="auto" draws from a subgroup, which is faster.
SUBGROUP_FROM_UNITS = 1000
# These weigh the parts of the adaptive statistic, and the default ridge gets the rest. The small
# penalty needs most, as no other part stands in for it. Set by the studies "table1" and "table2" of
# invreg.simulation, with other seeds than the reported ones, and checked by benchmarks/adaptive.py.
ADAPTIVE_SMALL_RIDGE_WEIGHT = 0.7
ADAPTIVE_MAXIMUM_WEIGHT = 0.05
ADAPTIVE_RANKS_WEIGHT = 0.2
# The default number of selected columns is the root of the degrees of freedom over this.
SELECTION_ROOT_DF_DIVISOR = 3
# A frozen lasso tries this many penalties, down to this fraction of the largest.
FROZEN_LASSO_PENALTIES = 25
FROZEN_LASSO_MIN_PENALTY = 0.02
# The default statistic is the projection up to this fraction of the degrees of freedom.
PROJECTION_MAX_DF_FRACTION = 0.25
# The adaptive statistic's small penalty is this fraction of the least squared singular value.
ADAPTIVE_SMALL_PENALTY = 0.5

# --- The guard ---
# Checked by benchmarks/calibration.py, with the guard and without it.

# In the fit that the draws start from, a unit keeps its full weight up to this partial leverage.
GUARD_FROM_LEVERAGE = 0.1
# Beyond that its weight falls with this power: steeply, but so that no p-value jumps.
GUARD_STEEPNESS = 8
# No weight falls below this, which keeps the controls that only high-leverage units identify.
GUARD_MIN_WEIGHT = 1e-6
# The guard can move a whole effect into a few units, whose signs then get continuous multipliers,
# or are "rotated". With more units than this, too few draws tie with the data for that to matter.
ROTATION_MAX_UNITS = 3
# Unless those units have this partial leverage between them, the guard gives no tiny weights.
ROTATION_MIN_LEVERAGE = 0.25
# With less than this share of the effect, the other units give a test no power.
ROTATION_NEGLIGIBLE_EFFECT = 0.005
# Units are similar if the smallest share of the effect among them is over this much of the largest.
ROTATION_SIMILAR_UNITS = 0.8
# Similar units check each other best, so they qualify sooner: once the others hold less than the
# first share of the effect, and less than the second share of what they held without the guard.
ROTATION_EFFECT_LEFT = 0.2
ROTATION_EFFECT_KEPT = 0.5
# They are then always rotated if the others have more partial leverage than this, which would
# otherwise go unused.
ROTATION_UNUSED_LEVERAGE = 0.35
# Otherwise, units that qualify are rotated if a huge effect would get a p-value below this, by the
# way that its ties break. It is the 5% level, and a margin for the chance in the user's own draws.
ROTATION_REJECTION_LEVEL = 0.075

# --- Guarantees and notes ---

# A test may over-reject if the largest partial leverage and the sum of the largest five are both
# above these, since the guard then checks one unit against only a few others. It may also if the
# fourth largest cluster's is in the range, where the guard hardly acts yet. All three were set by
# the 800 random designs of benchmarks/calibration.py; see docs/calibration.rst.
RISKY_LARGEST_LEVERAGE = 0.5
RISKY_TOP_FIVE_LEVERAGE = 0.85
RISKY_FOURTH_LEVERAGE = (0.095, 0.105)
# High-leverage units are named if they have this much partial leverage between them.
DOMINANT_TOTAL_LEVERAGE = 0.5
# Each must have over this multiple of the average, which is large itself if the units are few.
DOMINANT_LEVERAGE_RATIO = 1.5
# Single units may fit this many dimensions of the tested directions exactly. Along those they have
# no residual from which to read a variance.
MAX_FITTED_DIMENSIONS = 0.01
# Permutations may miss this much of an estimate's variance, as a share of what they reproduce.
MAX_MISSED_VARIANCE = 0.1
# Projecting out the controls may lower an unstudentized statistic by this many standard deviations.
MAX_SHRINKAGE_OF_DRAWS = 0.5
# A test has little power if a huge effect gets a p-value above this: it rejects only by luck.
LITTLE_POWER_PVALUE = 0.04
# A step-down is worse than Holm's correction if its p-value is larger by more than this share, and
# by more than this many Monte Carlo standard errors.
STEP_DOWN_LOSS = 0.25
STEP_DOWN_LOSS_Z = 3
# A note is given for up to this many treated clusters, or treated levels of a fixed effect. With so
# few, "auto" takes the jackknife.
FEW_TREATED_CLUSTERS = 4
FEW_TREATED_LEVELS = 4
# A factor with fewer levels than this does not count as a fixed effect.
FIXED_EFFECT_MIN_LEVELS = 3
# Several treated levels are few only if they are at most this fraction of all levels.
FEW_TREATED_LEVELS_FRACTION = 0.25
# With more controls for each row, a test that ignores their leverage rejects too often.
MANY_CONTROLS_PER_ROW = 0.1
# No note calls this number of controls many, however few the rows are.
NEVER_MANY_CONTROLS = 2
# The diagnostics point out an effective number of units below the first, and a row whose leverage
# is above the second.
FEW_EFFECTIVE_UNITS = 10
HIGH_LEVERAGE = 0.5
# A period cut off by a gap of this many median steps is taken for a never-treated code.
WIDE_GAP_BETWEEN_PERIODS = 20
# A note on a small group offers the block t-test if it suits one of this many first slopes.
SMALL_GROUP_SLOPES_TRIED = 5
# Up to this many numbers written as text, such as doses, pass for a factor without a warning.
MAX_NUMERIC_LEVELS = 10
# A gap in a confidence set is not reported if it is below this fraction of the set's span.
NEGLIGIBLE_GAP_IN_SET = 0.02

# --- Guarantees and notes: evidence of skewed errors ---
# Checked by benchmarks/placebo.py, which counts missed and needless warnings on real outcomes.

# Skewness is evident if the signs of the most extreme residuals, of which at least the first number
# are taken, have a z statistic above the second.
SKEWNESS_MIN_TAIL = 8
SKEWNESS_EVIDENT_Z = 2.7
# Whole numbers are taken for counts, whose errors must be skewed, if their mean is within this many
# standard deviations of zero. A symmetric variable would then reach below zero.
COUNT_MAX_MEAN_IN_DEVIATIONS = 1.5
# Skewed shocks to whole clusters count only if they give an estimate more than this share of the
# variance that shocks of the same size to single rows would.
SKEWNESS_MIN_CLUSTER_VARIANCE = 0.5
# Permutations fail if the rows that decide an estimate have larger errors. That is evident from
# this z statistic, if the squared or the absolute residuals also differ by these ratios.
UNEQUAL_SPREAD_Z = 2.5
UNEQUAL_VARIANCE_RATIO = 1.5
UNEQUAL_ABSOLUTE_RATIO = 2

# --- Guarantees and notes: lagged outcomes ---

# A lag is harmful if it biases an estimate by more standard errors than this. Derived: in normal
# theory, such a bias takes a test at 5% to about 6%.
HARMFUL_LAG_BIAS = 0.3
# The autocorrelation is capped here, to keep the estimated bias of a lag finite.
LAG_MAX_AUTOCORRELATION = 0.95
# A lag that is biased by more standard errors than this leaves the tests no guarantee.
NO_GUARANTEE_LAG_BIAS = 1
# More outcomes than this suggest an assay and not a panel, so none is searched for a lag.
LAG_SEARCH_MAX_OUTCOMES = 200
# A regressor evidently responds to the last error from this z statistic.
LAG_FEEDBACK_Z = 3.5
# A relation between a regressor and another row's outcome must show in this many pairs of rows.
LAG_MIN_PAIRS = 12
# A lag stays within a grouping if more than this share of its pairs lie in one group.
LAG_WITHIN_GROUP_SHARE = 0.9
# An outcome is continuous if this share of its values have no tie, and the median gap between them
# is this multiple of the smallest.
LAG_UNTIED_SHARE = 0.5
LAG_GAP_RATIO = 4
# A column copies such an outcome if the first share of its values are other rows' outcomes, and
# more than the second share of those rows are distinct.
LAG_COPIED_SHARE = 0.4
LAG_DISTINCT_SHARE = 0.8
# Averages of past outcomes are sought in windows of these lengths, unless the past is so nearly
# collinear that its smallest singular value is below this share of the largest.
LAG_WINDOWS = (3, 6, 12)
LAG_MIN_SINGULAR_RATIO = 0.01
# A column is such an average if the past explains more than this share of its variance.
LAG_EXPLAINED_SHARE = 0.9999
# A column is monotone in the last outcome if sorting by that leaves at most this share of the
# reversals that sorting by the current outcome leaves.
LAG_MAX_REVERSAL_SHARE = 0.03
# The outcome's changes identify no lag if more than this share of them are equal.
LAG_MAX_EQUAL_STEP_SHARE = 0.7
# A column follows those changes if it is proportional to them in more than the first share of rows,
# or if the product of their signs averages more than the second in size. But it may move without
# the outcome at most the third share as often as the outcome moves.
LAG_PROPORTIONAL_SHARE = 0.75
LAG_SIGN_AGREEMENT = 0.99
LAG_MAX_STRAY_SHARE = 0.2
# A row counts as proportional if its ratio is this close, relatively, to the median one.
LAG_RATIO_MARGIN = 1e-3
# In shuffled rows, a column may be a discrete outcome's lag if more than this share of its values
# are values of the outcome.
LAG_KNOWN_VALUE_SHARE = 0.95
# There must then be this many units in which the two differ in this many rows, and more than this
# share of those units must have the same values in both, but for one.
LAG_MIN_UNITS = 30
LAG_MIN_DIFFERING_ROWS = 3
LAG_MATCHING_UNIT_SHARE = 0.97

# --- Guarantees and notes: clusters of time ---

# Shocks to the periods of two-way clusters persist if their autocorrelation has this z statistic.
# Those in the errors alone count if the regressor's means have this autocorrelation too.
PERSISTENT_SHOCKS_Z = 2.2
PERSISTENT_REGRESSOR = 0.3
# A dimension of two-way clusters with fewer than this many costs enough power for a warning.
TWO_WAY_FEW_CLUSTERS = 8
# A series gets a warning below this predicted power, if shorter stretches would add this much. They
# would have at least so many rows, and be at most so many.
STRETCHES_LOW_POWER = 0.4
STRETCHES_POWER_GAIN = 0.1
SHORTER_STRETCH_ROWS = 4
MOST_OFFERED_STRETCHES = 20

# --- Blocks ---
# The search as a whole is checked by benchmarks/exact.py, which reports the power of its blocks,
# and the block t-test's weights by benchmarks/calibration.py.

# A time series is cut into this many blocks, of at least this many rows. Longer blocks are more
# nearly independent, and eight are the fewest with which sign flips reach the 1% level. Checked by
# benchmarks/calibration_few.py.
TIME_BLOCKS = 8
TIME_BLOCK_MIN_ROWS = 5
# From this effective number of blocks, the power of sign flips is predicted as that of a t-test.
FLIPS_LIKE_T_FROM_BLOCKS = 24
# Up to this many absorbed levels that cross units are balanced over blocks like any other control.
BLOCKS_BALANCED_LEVELS = 40
# With more tested columns than this, the first assignment to blocks is not improved by swaps.
BLOCKS_MAX_TESTED = 24
# The search tries up to this many numbers of blocks, and stops once it predicts this much power,
# which is nearly the 0.851 of a z-test.
BLOCKS_MAX_TRIALS = 5
BLOCKS_ENOUGH_POWER = 0.84
# Each trial gets the first effort, and the best one up to the second. Effort is counted in the
# units of `Items.cost`, and not timed, so that results repeat.
BLOCKS_TRIAL_EFFORT = 700
BLOCKS_FINAL_EFFORT = 3_500
# Effort is spent for each column, whose number is taken to be in this range, and to be at least one
# for each so many rows.
BLOCKS_EFFORT_COLUMNS = (10, 50)
BLOCKS_ROWS_PER_COLUMN = 2_000
# The first guess at the number of blocks is this share of the effective number of units, kept in
# this range. It is at most the same share of the blocks that the rows allow.
BLOCKS_GUESS_SHARE = 0.75
BLOCKS_GUESS_RANGE = (11, 160)
# Nor does it exceed these multiples of the root of that number, and of the root of the number of
# clusters. Families of units that share a dummy count as at least this many clusters.
BLOCKS_PER_ROOT_ROWS = 4
BLOCKS_PER_ROOT_ITEMS = 1.5
BLOCKS_GUESS_MIN_FAMILIES = 64
# The next guess assumes that a trial lost at least this share of the information.
BLOCKS_LEAST_LOSS = 1e-3
# More blocks cost nothing if a trial kept more than this share of the information, and each unit
# has this many times the rows that a block needs.
BLOCKS_FULL_INFORMATION = 0.99
BLOCKS_LARGE_UNIT = 8
# A chance to gain this much power earns the whole final effort.
BLOCKS_WORTHWHILE_GAIN = 0.015
# So does a trial with few units to a block that keeps less than this share of the information.
BLOCKS_POOR_INFORMATION = 0.75
# A column that is nonzero on less than this fraction of the rows counts as a dummy.
BLOCKS_RARE_DUMMY = 1 / 3
# With more rows than this, trials are judged by their moments, which is quicker.
BLOCKS_EXACT_TRIAL_ROWS = 5_000
# A number of blocks is not tried if it is within this fraction of one that has been.
BLOCKS_SIMILAR_COUNT = 0.07
# The number of blocks changes by a fine factor, or by a coarse one from this many blocks.
BLOCKS_FINE_STEP = 1.15
BLOCKS_COARSE_STEP = 1.4
BLOCKS_COARSE_FROM = 16
# Sign flips take no more blocks than this.
BLOCKS_MAX_FLIPPED = 1024
# Power is predicted for an effect of this many standard errors of least squares.
BLOCKS_TARGET_EFFECT = 3.0
# The first assignment adds this share of the mean partial leverage to each item's, and places this
# many items for each block one by one. The smaller ones hardly matter.
SWAP_BASE_SIZE = 0.1
SWAP_GREEDY_ITEMS = 16
# The value of a block's information bends by the first number, plus the second over the squared
# number of blocks. With few blocks, one weak block spoils the test.
SWAP_CURVATURE = 10.0
SWAP_FEW_BLOCKS_CURVATURE = 1000.0
# These are the coefficients of a round's cost in microseconds, for single rows and for sets.
SWAP_ROW_COSTS = (150, 0.02, 0.03, 1e-4, 0.02)
SWAP_SET_COSTS = (250, 0.02, 0.003, 0.015, 3e-4)
# The annealing ends with this many rounds without noise for each round with it.
SWAP_COLD_ROUNDS = 0.15
# The annealing starts with this much noise, as a share of one item's information, and takes at most
# this many rounds for each item.
SWAP_INITIAL_NOISE = 0.25
SWAP_ROUNDS_PER_ITEM = 4
# A round considers this many items of each block. Where gains are costly to compute, only this many
# of the most promising swaps between two blocks are computed exactly.
SWAP_CANDIDATES = 24
SWAP_EXACT_CHECKS = 12
# The block t-test tries leaving out the blocks with at most each of these shares of the best one's
# information, and weighting the others by each of these powers of their information.
BLOCK_T_WEAK_CUTOFFS = (0.0, 0.03, 0.1, 0.3)
BLOCK_T_WEIGHT_EXPONENTS = (0.0, 0.25, 0.5)
# It gives up the plain mean of the blocks only for this gain in power, and only if the interval at
# this level stays bounded.
BLOCK_T_MIN_GAIN = 0.01
BLOCK_T_BOUNDED_LEVEL = 1e-4
# With more blocks or more effort, a t-test gains under a point of power on average.
BLOCK_T_MAX_BLOCKS = 40
BLOCK_T_EFFORT = 0.15

# --- Generalised linear models ---

# A test loses its guarantee if its score is biased by more standard errors than this. A logit's
# test at 5% then rejects about 7%. Checked by benchmarks/models.py.
GLM_HARMFUL_BIAS = 0.25
# The lower bound on the p-value starts at the first skewness of the score, and is whole from the
# second. Between them it is loosened by a multiple of the third number, and so binds only at small
# levels, where mild skewness does its harm. Checked by benchmarks/models.py and placebo.py.
GLM_BOUND_FROM_SKEWNESS = 0.05
GLM_FULL_BOUND_SKEWNESS = 0.2
GLM_BOUND_LOOSENESS = 0.15
# The bound is too weak for a Poisson model whose score is more skewed than the first number, and
# has more than the second multiple of the variance that the pooled dispersion implies.
GLM_VERY_SKEWED = 0.35
GLM_EXCESS_DISPERSION = 1.6
# Bounded weights are taken at means that stay inside the family's range by this fraction of the
# average outcome's distance from its nearer end.
GLM_BOUNDED_WEIGHT_MARGIN = 0.1
# A joint test's p-value has a classical bound only if its null model has at least this many degrees
# of freedom for each tested direction.
GLM_BOUND_DF_PER_DIRECTION = 4
# The search for an interval's end first steps this many standard errors from the estimate. Each
# later step goes this many times as far, and the last one lies in this range of standard errors.
GLM_SEARCH_FIRST_STEP = 1.7
GLM_SEARCH_GROWTH = 1.6
GLM_SEARCH_REACH = (8, 1000)
# Steps are skipped until the z statistic, if linear, reaches this fraction of its critical value.
# A z statistic below the second number is too coarse to tell its slope.
GLM_SEARCH_SKIPPED_FRACTION = 0.7
GLM_SEARCH_LEAST_Z = 0.15
# An interpolated draw must differ from the data by this multiple of the estimated error. The draws
# within this many standard errors of the data set the least such error.
GLM_INTERPOLATION_SAFETY = 3
GLM_INTERPOLATION_CLOSE = 0.25

# --- Differences in differences ---

# With a smaller effective number of treated clusters, sign flips mistake unequal effects for
# evidence, so the jackknife replaces them. Checked by benchmarks/did.py.
DID_MIN_EFFECTIVE_CLUSTERS = 2.5
# Sign flips need this many treated and control clusters. Derived: five give no two-sided p-value
# below 2 / 2**5, which is above 5%.
DID_MIN_CLUSTERS_TO_FLIP = 6
# Treated clusters are balanced if their effective number reaches this fraction of them.
DID_BALANCED_FRACTION = 0.5
# The jackknife estimates an effect again without each cluster that has this share of its variance.
DID_REFITTED_SHARE = 0.01
# The block t-test uses at most this many blocks, since more would add little power.
DID_MAX_BLOCKS = 16
# If no cluster has more partial leverage, and the model has no more columns for each residual
# degree of freedom, then the variance hardly moves between draws, and plain scores are flipped.
DID_NEGLIGIBLE_LEVERAGE = 0.02

# --- Instruments ---

# From this effective F for each instrument, "auto" tests the fitted first stage alone. Derived: K
# instruments shift its score by at most the root of K / F standard deviations, and 0.29 of one
# gives a size of 6%.
IV_STRONG_F_PER_INSTRUMENT = 12
# Below this effective F, it tests only all the instruments. Effects that differ then hardly show.
IV_WEAK_F = 4
# The default warns if Hansen's J has a smaller p-value. It is below 5% to keep false alarms rare.
IV_DISAGREEMENT_PVALUE = 0.03
# So does "auto", if fitting the instrument also adds this share to its score's squared error.
# Derived: that gives a size of 6%.
IV_MAX_EXCESS_ERROR = 0.08

# --- Experiments ---

# With fewer treated units, a robust variance is too erratic to divide the estimate by.
ROBUST_T_FROM_TREATED = 5
# This share of the treatment's variation may lie between strata that the model leaves out.
MAX_VARIATION_BETWEEN_STRATA = 0.01
# The estimate counts as the average effect while at most this share of its weight is on the wrong
# strata. Checked by benchmarks/experiments.py.
MAX_MISPLACED_WEIGHT = 0.05
# A control depends on the treatment if, of this many re-assignments, at most this many show the
# same pattern. Checked by benchmarks/experiments.py.
CONTROL_TRIALS = 200
CONTROL_CHANCE_MATCHES = 4
# A control surely, or probably, marks another arm if an ordinary covariate would avoid the tested
# arm as well with at most these probabilities. Checked by benchmarks/experiments.py.
OTHER_ARM_SURE = 0.001
OTHER_ARM_LIKELY = 0.1
# A control of the tested arm's size suggests another arm only from this many units. With fewer, an
# ordinary covariate has that size too often.
MIN_ARM_SIZE = 3
# Another arm has the tested arm's size if they differ by at most one part in this many.
OTHER_ARM_SIZE_PARTS = 5
# If a treatment has more values than this, controls are checked for being smooth functions of it.
MANY_DOSES = 12
# A control is rebuilt if it leaves the model's span in any of this many trial draws.
CONTROL_SPAN_TRIALS = 5
# A smooth function of a dose changes direction at most this often, as a cubic does.
DOSE_TRANSFORM_MAX_TURNS = 2
# With fewer units away from its median, a control looks smooth in a dose too easily.
DOSE_TRANSFORM_MIN_UNITS = 4
# With this many values, a control that copies another in one arm is no coincidence.
HAND_BUILT_INTERACTION_MIN_VALUES = 4
# A treatment seems to be assigned by group if, of this many re-assignments, at most this many show
# the same pattern.
GROUPING_TRIALS = 1000
GROUPING_CHANCE_MATCHES = 2
# At least this many groups must also lie in one arm, and so must more than this share of the groups
# that chance would mix.
GROUPING_MIN_GROUPS = 3
GROUPING_UNMIXED_SHARE = 0.25
# Two factors with more cells than this for each unit are too sparse to be a panel.
PANEL_MAX_CELLS_PER_UNIT = 20
# Two factors cross, as a panel's do, if more than this share of their cells is filled.
PANEL_MIN_FILLED_SHARE = 0.5
# The usual number of groups that hold several arms is the mean of this many trial draws.
GROUPING_BASELINE_TRIALS = 5
# An interaction rests on few units if their effective number is below both this number and this
# share of all the units. A normal covariate leaves a third.
INTERACTION_FEW_UNITS = 30
INTERACTION_FEW_SHARE = 0.25
# Its test then gets a warning if their variance is over this multiple of that of all rows, or if
# they are fewer than this, so that their residuals say little about it.
INTERACTION_NOISE_RATIO = 1.3
INTERACTION_MIN_UNITS = 8

# --- Double selection ---

# Forward selection takes at most this many steps, and stops while this many units remain for each
# chosen column. Checked by benchmarks/selection.py.
FORWARD_MAX_STEPS = 15
FORWARD_UNITS_PER_COLUMN = 3
# Controls that the lassos left out get a warning if they move an estimate by more standard errors
# than this, which needless controls seldom do.
CONFOUNDER_SHIFT = 1.5
# Faint confounders get it from this shift, if they predict both targets with this z statistic.
FAINT_SHIFT = 0.2
CONFOUNDER_Z = 2.4
# They are sought among the candidates whose own z statistics are above each of these.
FAINT_PREDICTOR_Z = (2.8, 1.8, 0.0)
# invreg warns if one confounder that the lassos just miss would bias the estimate by this many
# standard errors. Three such then pass 7.5%. With 100 candidates, that is below about 600 rows.
UNSEEN_CONFOUNDER_BIAS = 0.7
# That bar is divided by this if there are more candidates than the rows could support.
UNSEEN_IF_WIDE = 2

# --- Choices between algorithms ---
# These are meant to change only time, memory and rounding.

# From this many columns, and one for each so many rows, a table is read in one bulk copy.
BULK_FROM_COLUMNS = 200
BULK_ROWS_PER_COLUMN = 10
# From this many numbers in all the draws, the work is shared among threads.
THREADS_FROM_CELLS = 4_000_000
# Above this many rows, and this many for each column, Gram matrices give an SVD sooner.
GRAM_FROM_ROWS = 500
GRAM_ROWS_PER_COLUMN = 2
# A factor with this many dummies is absorbed. Fewer cost little as columns.
ABSORB_FROM_LEVELS = 100
# Fixed effects other than the largest become dense columns if those have at most the first number
# of cells, or are at most the second in number and have at most the third number of cells.
DENSE_EFFECTS_CELLS = 4_000_000
DENSE_EFFECTS_FEW_LEVELS = 100
DENSE_EFFECTS_MAX_CELLS = 100_000_000
# From this many rows, the iterations of a GLM keep crossed effects sparse.
GLM_SPARSE_FROM_ROWS = 2000
# Above this share of non-zero entries, a dense matrix product beats a sparse one.
DENSE_PRODUCT_FROM_SHARE = 0.02
# Up to this many levels and cells, dummies that cross the clusters become dense columns, which cost
# less than a pass over the rows in each draw.
COMPRESS_MAX_LEVELS = 32
COMPRESS_MAX_CELLS = 40_000_000
# Beside absorbed effects, the leverage correction decomposes each cluster of up to the first number
# of rows. Up to the second, that beats Lanczos's method only for more columns than the third.
EIGEN_SMALL_BLOCK = 48
EIGEN_MAX_BLOCK = 128
LEVERAGE_FEW_COLUMNS = 4
# From this many clusters, and this rank of their hat matrices, most have little leverage, and a
# binomial series costs far less than their eigenvalues.
SERIES_FROM_UNITS = 500
SERIES_FROM_RANK = 8
# A draw's pass over one row, and one signed sum by the fast transform, cost about as much as these
# numbers of multiplications in a matrix product.
ROW_COST = 200
FAST_SUM_COST = 400
# Sparse scores beat signed sums only from this many clusters and absorbed levels, and beat
# transforming whole vectors only from this many rows for each cluster.
SPARSE_FROM_UNITS = 1000
SPARSE_ROWS_PER_CLUSTER = 3
# A variance is expanded into sums of squares only with this many units for each absorbed level, or
# rows for each control. With fewer, the controls may leave so little of it that it loses digits.
SPARSE_UNITS_PER_LEVEL = 3
EXPAND_ROWS_PER_CONTROL = 50
# That rule counts this many more controls than there are, so that it holds for few controls too.
EXPAND_SPARE_CONTROLS = 10
# Up to this many scores, it is quicker to take each one than to expand their squares.
EXPAND_FROM_SCORES = 32
# Tests share transformed vectors unless a statistic holds more than this many numbers for each row.
SHARED_MAX_WIDTH = 4
# Above this many rows, a sparse array adds up each cluster faster than gathering its rows does.
SCATTER_FROM_ROWS = 5_000
# With more controls, tests that share their draws do better to residualize the shared vectors than
# to take signed sums.
SHARED_SUMS_MAX_CONTROLS = 4
# Lookup tables of signed sums beat a matrix product for up to this many terms, from this many draws
# and units.
LOOKUP_MAX_TERMS = 32
LOOKUP_FROM_DRAWS = 2000
LOOKUP_FROM_UNITS = 2000
# With more terms, that product costs more than unpacking the signs, and gains from larger blocks.
THIN_PRODUCT_TERMS = 100
# Draws are screened by a band around their variance from this many draws, units and controls. With
# fewer, the band is too wide, or costs more than it saves.
SCREEN_FROM_DRAWS = 1500
SCREEN_FROM_UNITS = 1000
SCREEN_FROM_CONTROLS = 2
# The band may reach at most this share of the variance to either side, at any null value.
SCREEN_MAX_WIDTH = 0.9
# It tries these weights for the line's direction. A small one narrows the band near the estimate,
# and widens it far out.
SCREEN_DIRECTION_WEIGHTS = (0.1, 0.4, 1.0)
# It uses exact norms from this many draws for each control, as those take as long as a few draws.
SCREEN_DRAWS_PER_CONTROL = 10
