"""What a table of models says of the notes that any model can have, to a journal's reader.

That reader has never heard of invreg, so a footnote is whole sentences with no options and no
advice. It is entered under a note's code or its cause, and may name the note's values in braces.
A model's own are in its ``notes.py``.
"""

from invreg.notes import FOOTNOTES

# On a model as a whole

FOOTNOTES |= {
    "wide_model": "The model has more regressors than observations, so its single coefficients "
    "cannot be estimated.",
    "centred_by_hand": "The model has no intercept, and its variables seem to have been centred, "
    "which makes the p-values too small.",
    "perfect_fit": "The regressors fit the outcome exactly, so the p-values and intervals say "
    "nothing about sampling error.",
    "one_dimension_flipped": "The tests allow for only one of the two dimensions of clustering, "
    "so the p-values may be too small.",
    "too_few_draws": "The test has too few resamples, or too few observations or clusters to "
    "resample, for any p-value to reach the significance level.",
    "short_dimension": "One of the two dimensions of clustering has only {count} clusters, which "
    "lowers the power of the tests.",
    "discrete_outcome": "The outcome is binary or a count, so its errors are unlikely to be "
    "symmetric, as the tests assume. The p-values are approximate.",
    "many_controls": "The model has too many controls for the test that was used, so the p-values "
    "may be too small.",
    "blocks_not_used": "The p-values do not use the blocks into which the data were divided.",
    "too_many_coefficients": "The model has too many coefficients for its number of observations, "
    "so the p-values may be too small.",
}

# On one estimate

FOOTNOTES |= {
    "not_identified": "This effect cannot be estimated, as its variable is collinear with other "
    "regressors or with the fixed effects.",
    "collinear": "Some regressors are collinear with others or with the fixed effects, so their "
    "coefficients cannot be estimated. The other coefficients are unaffected.",
    "not_tested": "This estimate has no p-value or interval.",
    "degenerate_test": "The test cannot assess this estimate, so its p-value is uninformative.",
    "no_guarantee": "The test of this estimate is not known to be valid for this design, so its "
    "p-value may be too small.",
    "may_overreject": "This estimate's p-value may be too small, and its interval too short.",
    "no_power": "The test of this estimate could not reject at the 5% level however large the "
    "effect, so its p-value is no evidence that the effect is absent.",
    "little_power": "The test of this estimate has little power, so its interval can be very wide.",
    "persistent_shocks": "Shocks seem to be correlated from one period to the next, which the "
    "two-way clustering rules out, so this estimate's p-value may be too small.",
    "dominant_units": "A few influential {units} of the data supply most of the information on "
    "this estimate.",
    "few_treated_clusters": "Few clusters are treated, so the test of this estimate has little "
    "power, and its p-value may be inaccurate.",
    "few_treated_levels": "The treatment varies within few of the groups that have fixed effects. "
    "A shock to one such group would look like an effect, so the p-value may be too small.",
    "skewed_errors": "The errors are skewed, and too few observations determine this estimate to "
    "average that out, so its p-value may be too small.",
    "block_t": "This p-value and interval come from a t-test of estimates from separate blocks of "
    "the data, which assumes normal errors.",
    "jackknife": "This p-value and interval come from a jackknife t-test that assumes nearly "
    "normal errors, and takes the largest p-value over a range of their variances.",
    "unbounded": "The confidence interval is unbounded, as the data cannot rule out arbitrarily "
    "large effects.",
    "set_in_pieces": "The values that the test does not reject form several separate intervals.",
    "empty_set": "There is no confidence interval, as the test rejects every value of this effect.",
    "estimate_outside_interval": "The estimate lies outside its confidence interval, as the test "
    "weights the observations differently from the estimator.",
    "max_t_worse_than_holm": "This p-value was adjusted by the largest of several statistics, "
    "which here has less power than Holm's correction.",
    "tested_at_a_reference": "This term is tested only at the reference category of a variable "
    "with which it interacts.",
    "other_null": "The p-value and any stars are for the null hypothesis {null}.",
}

# Reasons, which follow the footnote of a note that quotes them

_LAGGED = "A regressor is a lag of the outcome, which biases the estimate."
_TOO_FEW_BLOCKS = "The data cannot be divided into as many blocks as the test needs."
_FIXED_BY_PERMUTATIONS = "It depends on a mean that permutations of the residuals leave unchanged."
FOOTNOTES |= {
    "rests_on_one_unit": "It rests on a single observation or cluster.",
    "tests_unit_dummies": "It rests on a single observation or cluster.",
    "few_units": "It rests on very few observations or clusters.",
    "rotated_units": "It rests on two or three observations or clusters, whose errors the test "
    "takes to be normal.",
    "constant_under_permutations": _FIXED_BY_PERMUTATIONS,
    "partly_constant_under_permutations": _FIXED_BY_PERMUTATIONS,
    "between_strata": _FIXED_BY_PERMUTATIONS,
    "constant_combination": "The model sets it to zero.",
    "too_few_blocks_to_flip": _TOO_FEW_BLOCKS,
    "too_few_blocks_for_t": _TOO_FEW_BLOCKS,
    "negative_variance": "Its two-way clustered variance is negative.",
    "lag_in_a_series": _LAGGED,
    "lag_beside_effects": _LAGGED,
    "lag_in_blocks": _LAGGED,
    "feedback_from_errors": "Its regressor is persistent and responds to past errors, which "
    "biases the estimate.",
}
