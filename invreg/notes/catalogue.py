"""The sentences of the notes that any model can have. A model's own are in its ``notes.py``.

Each function gives the words of one note from its values. Code is set between backticks.
Importing `footnotes` enters what a table of models says in their place.
"""

from invreg.exceptions import (
    CollinearityWarning,
    DataWarning,
    DegenerateTestWarning,
    PowerWarning,
    SmallGroupWarning,
    ValidityWarning,
)
from invreg.notes import REFERENCES, Note, footnotes, joined, note, note_on  # noqa: F401
from invreg.phrases import counted

_AUTO = "`method='auto'`, whose worst-case jackknife needs errors that are near normal"


def _randomize(has_instruments: bool) -> str:
    if has_instruments:
        return "if the instrument was assigned at random, its `invreg.randomization_test`"
    return "if the treatment was assigned at random, `invreg.randomization_test`"


# Why a test has no p-value. An `Assessment` holds these reasons, and other notes quote them.


@note()
def not_identified() -> str:
    return "The data do not identify it; see `params`."


@note()
def saturated() -> str:
    return (
        "The model fits any outcome exactly, so a projection cannot tell signal from noise. Test "
        "many columns together, with `statistic='ridge'`."
    )


@note()
def constant_under_permutations() -> str:
    return (
        "Permutations never change a column that is constant among the rows they shuffle, such as "
        "the intercept, so they cannot test it. Use `invariance='sign'` or 'both'."
    )


@note()
def no_treatment_to_permute() -> str:
    return "It is not a 0/1 treatment of whole clusters, or has too few permutations."


@note()
def rests_on_one_unit() -> str:
    return (
        "The estimate rests on a single row or cluster that the model fits exactly, such as a "
        "dummy for one cluster, so its error cannot be assessed. For one treated cluster, use "
        "`invreg.randomization_test`."
    )


@note()
def constant_combination() -> str:
    return "The model makes it zero, whatever the coefficients are."


@note()
def missing_variable() -> str:
    return "A variable is missing or undefined there."


@note()
def fit_failed(message: str) -> str:
    return message


def _blocks_found(count: int | None, are_given: bool) -> str:
    if count is None:
        return "these data have too few"
    return f"{'`blocks`' if are_given else 'the best partition found'} has {count or 'none'}"


@note()
def too_few_blocks_to_flip(count: int | None = None, are_given: bool = False) -> str:
    return (
        "`method='exact'` needs six blocks with information on it, and "
        f"{_blocks_found(count, are_given)}. That takes about seven rows for each column, or six "
        "treated and six untreated clusters. Use fewer controls; `method='block-t'`, which needs "
        "two blocks; `method='studentized'`, which is asymptotic; or, if the treatment was as good "
        "as randomly assigned, `invreg.randomization_test`."
    )


@note()
def too_few_blocks_for_t(is_joint: bool, count: int | None = None, are_given: bool = False) -> str:
    what = "each tested coefficient" if is_joint else "it"
    return (
        f"`method='block-t'` needs two blocks that can each estimate {what} and all the controls, "
        f"and {_blocks_found(count, are_given)}. That takes over two rows for each column, or two "
        "treated and two untreated clusters. Use fewer controls, or `method='auto'`; or, if the "
        "treatment was as good as randomly assigned, `invreg.randomization_test`."
    )


@note()
def too_wide_for_blocks(method: str, limit: int) -> str:
    return (
        f"`method={method!r}` takes up to {limit} independent columns, counting the levels of all "
        "absorbed effects but the largest. Use `method='studentized'`."
    )


@note()
def too_many_to_test_singly(method: str, limit: int) -> str:
    return (
        f"`method={method!r}` tests several coefficients one at a time, so it takes up to {limit}, "
        "and each must be identified. Use `method='auto'`."
    )


# Why a test's guarantee is weak. These too are reasons in an `Assessment`.


@note()
def partly_constant_under_permutations() -> str:
    return (
        "Some tested columns are constant among the rows that are shuffled together, and "
        "permutations cannot assess their errors. Leave those untested, or use `invariance='sign'`."
    )


@note()
def tests_unit_dummies() -> str:
    return (
        "Some tested columns fit a single row or cluster exactly, as cluster dummies and the "
        "dummies of one treated cluster do, so the test can reject far too often. Absorb those "
        "effects, or leave them untested; for one treated cluster, use `invreg.randomization_test`."
    )


@note()
def between_strata(cause: str) -> str:
    remedy = {
        "clusters": "Either absorb the clusters, or use",
        "intercept": "Include an intercept, or use",
        "weights": "Drop the weights, or use",
    }[cause]
    return (
        "The estimate draws on the mean of the rows that are shuffled together, which permutations "
        f"leave fixed, so the test may reject too often. {remedy} `invariance='sign'`."
    )


@note()
def negative_variance() -> str:
    return (
        "The two-way variance of the estimate is negative, and its absolute value is used. There "
        "may be too few clusters, or no dependence along one of the two dimensions."
    )


@note()
def length_mistaken_for_signal() -> str:
    return (
        "The tested columns span all the residuals, so `method='residual'` mistakes the length "
        "lost to the controls for a signal. Use `method='studentized'`."
    )


@note()
def columns_chosen_once() -> str:
    return (
        "With `reselect=False` the columns are chosen on the outcome and then held fixed, so the "
        "test rejects a true null far too often. Use it only to replicate the paper."
    )


@note()
def few_units() -> str:
    return (
        "So few rows or clusters carry the test that, if their errors are far larger than the "
        "others', it can reject a true null about twice as often as it should."
    )


@note()
def rotated_units() -> str:
    return (
        "It rests on two or three rows or clusters, whose signs alone can show no effect, so the "
        "test also asks how closely they agree. That assumes that their errors are roughly normal, "
        "though of any size."
    )


@note()
def lag_in_a_series(name: str, bias: float) -> str:
    return (
        f"{name} is made from the outcome of another row. In a persistent series, and more so "
        f"beside trends, that biases its estimate, here by about {bias:.1f} standard errors, so "
        "its test can reject far too often."
    )


@note()
def lag_beside_effects(name: str, unit: str) -> str:
    return (
        f"{name} is made from the outcome of another row of the same {unit}. Beside effects of "
        f"{unit}, that biases the estimates (Nickell 1981), and the tests can reject far too "
        "often. Drop either the lag or the effects."
    )


@note()
def lag_in_blocks() -> str:
    return (
        "A regressor is a lag of the outcome, which biases the estimate from each block, so the "
        "block t-test can reject far too often. Use `method='auto'`."
    )


@note()
def feedback_from_errors(name: str, bias: float) -> str:
    return (
        f"{name} is persistent, and its changes follow the last error. That biases its estimate, "
        f"here by about {bias:.1f} standard errors (Stambaugh 1999), so its test can reject far "
        "too often."
    )


# Notes on a fit as a whole


@note("not identified", CollinearityWarning, cause="not_identified")
def collinear(names: str, has_effects: bool, is_rounded: bool, remedy: str | None) -> str:
    effects = " or absorbed by the fixed effects" if has_effects else ""
    rounded = ", at the precision of float32 data" if is_rounded else ""
    text = (
        f"Not identified, being collinear{effects}{rounded}, and reported as NaN: {names}. The "
        "other coefficients are unaffected."
    )
    return f"{text} {remedy}" if remedy else text


@note("more regressors than rows")
def wide_model() -> str:
    return (
        "With more regressors than rows, single coefficients are not identified. Test groups of "
        "them with `partial_test`, or one treatment with `double_selection_test`."
    )


@note("centred data without an intercept", ValidityWarning)
def centred_by_hand() -> str:
    return (
        "The outcome and every column have mean zero, and the model has no intercept. If you "
        "centred them, the errors are no longer independent and tests reject too often; add an "
        "intercept."
    )


@note("perfect fit", DegenerateTestWarning)
def perfect_fit(is_saturated: bool) -> str:
    if is_saturated:
        return (
            "There are as many coefficients as rows, so the fit is perfect and no single "
            "coefficient can be tested. The global test still works."
        )
    return (
        "The fit is perfect: the regressors give the outcome exactly, so intervals have no width. "
        "Check whether a regressor was built from the outcome."
    )


@note("one dimension of two is flipped", ValidityWarning)
def one_dimension_flipped(flipped: str, other: str) -> str:
    return (
        f"Only {flipped} is flipped, as it has fewer clusters. If errors persist within each "
        f"{other}, the tests can reject more than twice as often as they should. A new fit with "
        "`method='studentized'` flips each dimension, and reports the larger p-value."
    )


@note("too few draws to reject", SmallGroupWarning, cause="too_few_draws")
def few_draws(count: int, smallest: float, alpha: float) -> str:
    return (
        f"With {count:,} draws, no two-sided p-value can fall below {smallest:.3g} or reach "
        f"{alpha:g}. Raise `n_resamples`."
    )


@note("few clusters in one dimension", PowerWarning)
def short_dimension(short: str, count: int, long: str) -> str:
    return (
        f"With only {count} values of {short} to flip, the tests can lose a third of their power. "
        f"If fixed effects for {short} take out the shocks that its rows share, cluster by {long} "
        "alone."
    )


@note_on("shocks persist over time", ValidityWarning)
def persistent_shocks(subject: str, period: str, unit: str, is_time: bool) -> str:
    advice = "Cluster" if is_time else f"If {period} is time, cluster"
    return (
        f"The scores of {subject} seem correlated from one {period} to the next. Two-way clusters "
        f"assume that they are not, and can then reject several times too often. {advice} by a few "
        f"long stretches of {period} in its place, as `cluster={unit!r}, serial={period!r}` does "
        "in `ols_test` and `iv_test`."
    )


@note_on("little power", PowerWarning, cause="little_power")
def too_few_stretches(subject: str, count: int, more: int) -> str:
    return (
        f"Few of the {count} stretches of time carry {subject}, so its test has under half the "
        f"power of a parametric one. `stretches={more}` has more, but assumes that errors persist "
        "for less long."
    )


@note("too few draws to reject", SmallGroupWarning, cause="too_few_draws")
def small_group(
    size: int, smallest: float, alpha: float, is_reduced: bool, offer_auto: bool, offer_webb: bool
) -> str:
    where = " on the rows that the model does not fit exactly" if is_reduced else ""
    text = (
        f"The group has only {counted(size, 'element')}{where}, so no two-sided p-value can fall "
        f"below {smallest:.3g}, and none can reach {alpha:g}. That takes more rows or clusters."
    )
    if offer_auto:
        text += " `method='auto'` runs the worst-case jackknife, which needs only two."
    if offer_webb:
        text += " `multipliers='webb'` gives an approximate test with fewer."
    return text


@note()
def staggered_treatment(name: str) -> str:
    return (
        f"Units adopt {name} at different dates. If its effect grows or differs between them, this "
        "coefficient is not their average, since it also compares late adopters with early ones. "
        "`invreg.did_test` estimates the average."
    )


# Notes on some tests. The `subject` lists all the tests that share one.


@note_on("degenerate test", DegenerateTestWarning)
def degenerate_test(subject: str, reasons: tuple[Note, ...]) -> str:
    return f"The test of {subject} is degenerate. {joined(reasons)}"


@note_on("not tested", DegenerateTestWarning, cause="not_tested")
def refused_test(subject: str, reasons: tuple[Note, ...]) -> str:
    return f"No p-value for {subject}. {joined(reasons)}"


def _with_remedy(reasons: tuple[Note, ...], method: str | None) -> str:
    remedies = {
        None: "",
        "auto": f" Use {_AUTO}.",
        "exact": " `method='exact'` holds its level regardless.",
    }
    return joined(reasons) + remedies[method]


@note_on("no guarantee", ValidityWarning, cause="no_guarantee")
def no_guarantee(subject: str, reasons: tuple[Note, ...], offer: str | None = None) -> str:
    return f"No guarantee for {subject}. {_with_remedy(reasons, offer)}"


@note_on("may reject too often", ValidityWarning, cause="may_overreject")
def may_overreject(subject: str, reasons: tuple[Note, ...], offer: str | None = None) -> str:
    return f"Take care with {subject}. {_with_remedy(reasons, offer)}"


@note_on("no power", DegenerateTestWarning, cause="no_power")
def no_power(subject: str, units: str, offer_auto: bool, has_instruments: bool) -> str:
    auto = f"{_AUTO}; " if offer_auto else ""
    return (
        f"The test has no power for {subject}. The estimate rests on so few {units} that their "
        "signs have too few patterns to reach 5%, however large the effect. The options rest on "
        f"stronger assumptions: {auto}{_randomize(has_instruments)}; or, if all the errors are of "
        "like size, `guard=False`."
    )


@note_on("little power")
def little_power(subject: str) -> str:
    return (
        f"The test has little power for {subject}. No effect gets a p-value much below 5%, so the "
        "ends of an interval can lie very far out, and say little."
    )


@note_on("no power", DegenerateTestWarning, cause="no_power")
def paired_draws_tie(subject: str) -> str:
    return (
        f"`method='paired'` has no power for {subject}. It fits the controls twice over, so it "
        "needs many more rows than controls. Use `method='studentized'`."
    )


@note_on("no power", DegenerateTestWarning, cause="no_power")
def all_draws_tie(subject: str) -> str:
    return (
        f"The test of {subject} is degenerate: every draw ties with the data, so the p-value is 1. "
        "Check that the invariance moves the tested columns."
    )


@note_on("a few {units} dominate")
def dominant_units(subject: str, units: str, is_guarded: bool, is_permuted: bool) -> str:
    if is_guarded:
        effect = "The test allows for that, at a cost in power"
    elif is_permuted:
        effect = "If their errors are the larger ones, permutations reject too often"
    else:
        effect = (
            "If their errors are the larger ones, this test rejects too often; the default "
            "method, with `guard=True`, allows for that"
        )
    return (
        f"Most of the information on {subject} comes from a few {units}. {effect}. Check them, and "
        "see whether a transformation such as a log evens them out. `calibration()` measures the "
        "size and power on this design."
    )


@note_on("few treated clusters")
def few_treated_clusters(subject: str, total: int, offer_auto: bool, has_instruments: bool) -> str:
    auto = f" {_AUTO}; or" if offer_auto else ""
    return (
        f"Few treated clusters, of {total:,}: {subject}. Sign flips then have little power, and "
        f"may miss their level. Use{auto}, {_randomize(has_instruments)}."
    )


@note_on("few treated levels", cause="few_treated_levels")
def few_treated_levels(
    subject: str, count: int, total: int, effect: str, has_instruments: bool
) -> str:
    return (
        f"The treatment in {subject} varies within only {count} of the {total:,} levels of "
        f"{effect}. A shock to the rows of one level then looks like an effect, and the test, "
        f"which allows for none, can reject far too often. Cluster by {effect}, or use, "
        f"{_randomize(has_instruments)}."
    )


@note_on("few treated levels", ValidityWarning, cause="few_treated_levels")
def one_treated_level(subject: str, total: int, effect: str, has_instruments: bool) -> str:
    return few_treated_levels(1, total, effect, has_instruments).about(subject).text


@note_on()
def rests_on_exchangeability(subject: str) -> str:
    return (
        f"The errors are skewed, so the test of {subject} rests on their being exchangeable. That "
        "holds if there is no effect. If an effect also changes the outcome's spread, as a "
        "proportional one does, the interval can miss it too often."
    )


@note_on("skewed errors", ValidityWarning, cause="skewed_errors")
def skewed_errors(subject: str, is_permuted: bool, has_draws: bool, remedy: Note) -> str:
    cause = f"{'Sign flips' if has_draws else 'Such t-tests'} assume symmetry, so they"
    if is_permuted:
        cause = "They are also larger in the rows that decide the estimate, so permutations too"
    return (
        "The errors are skewed, and the regressor is too lopsided to average that out for "
        f"{subject}. {cause} can reject far too often, most of all at small levels. {remedy.text}"
    )


@note()
def use_either(other_method: str | None, auto_does: bool) -> str:
    method = f" with `method={other_method!r}`" if other_method else ""
    auto = " `method='auto'` chooses that by itself." if auto_does else ""
    return (
        f"Use `invariance='either'`{method}, which also holds for skewed errors that are "
        f"exchangeable.{auto}"
    )


@note()
def use_auto_to_permute() -> str:
    return "Use `method='auto'`, which also permutes the treatment."


@note()
def use_auto_on_treatment(names: str) -> str:
    return f"Test {names} on its own with `method='auto'`, which then also permutes it."


@note()
def change_the_model(suits_glm: bool, has_instruments: bool) -> str:
    change = "Model the outcome with `invreg.glm_test`" if suits_glm else "Transform the outcome"
    return f"{change}, or use, {_randomize(has_instruments)}."


@note("errors of a discrete outcome are not symmetric")
def discrete_outcome(guarantee: str) -> str:
    return (
        "The outcome looks like a 0/1 variable or a count. Such errors are rarely symmetric, which "
        f'the guarantee "{guarantee}" assumes, so take it as approximate. For an experiment, '
        "`invreg.randomization_test` is exact without that assumption."
    )


@note("too many controls for this method")
def many_controls(n_controls: int, n_rows: int, method: str) -> str:
    return (
        f"With many controls ({n_controls:,} for {n_rows:,} rows), `method={method!r}` rejects too "
        "often. Use `method='studentized'`."
    )


@note_on("block t-test", cause="block_t")
def block_t_test(subject: str, units: str) -> str:
    return (
        f"The block t-test of {subject} compares estimates from separate blocks of {units}. Its "
        "interval is for their mean, which leaves out the variation between blocks, and need not "
        "be the coefficient in the table. It assumes more than symmetry: that each block's "
        "estimate is normal given its scale. The scales may differ, and may be random, as with "
        "Student or Cauchy errors."
    )


def error_family(units: str) -> str:
    """State the errors over which the worst-case jackknife holds its level."""
    within = "" if units == "rows" else ", and the rows of each share 0 or 90% of their variance"
    return (
        f"in which the 1 to 6, 8 or 12 most influential {units}, or those that a 0/1 regressor "
        f"treats, have 0.1, 3 or 10 times the others' standard deviation{within}"
    )


@note_on("worst-case jackknife", cause="jackknife")
def jackknife_test(subject: str, units: str, has_two_groups: bool, permutes: bool) -> str:
    text = (
        f"The test of {subject} is the worst-case jackknife, which assumes errors that are near "
        f"normal. Its p-value is the largest over a family of them, {error_family(units)}."
    )
    if has_two_groups:
        text += " In this design of two groups, it is also proved for any one variance in each."
    if permutes:
        text += (
            f" Permuting the treatment among the {units} is an approximate guard against skewed "
            "errors, and the larger p-value counts. Errors that are skewed and also larger among "
            "the treated defeat both tests."
        )
    return text


@note_on()
def treatment_permuted(subject: str) -> str:
    return (
        f"For {subject}, the treatment is also permuted among the clusters, and the larger p-value "
        "counts. That holds if the clusters' errors are symmetric, or if they are skewed and the "
        "clusters are alike. Corrections over several tests are then at least Holm's."
    )


@note_on()
def blocks_flipped(subject: str) -> str:
    return (
        f"Blocks flipped, and the share of the information that they keep: {subject}. An interval "
        "is centred on the estimate from within the blocks, which is near the least-squares one."
    )


@note_on()
def blocks_drawn_at_random(subject: str, units: str) -> str:
    return (
        f"The split into blocks is arbitrary for {subject}, as some {units} with identical "
        "regressors were assigned at random. Another seed or order of the rows gives a different "
        "p-value that is just as valid. `method='auto'` uses no blocks."
    )


@note_on()
def blocks_found_by_search(subject: str) -> str:
    return (
        f"The split into blocks is arbitrary for {subject}, as a search chose one of many that are "
        "nearly as good. Another control or order of the rows can give a different p-value that is "
        "just as valid. `method='auto'` uses no blocks."
    )


@note("unused blocks", DataWarning)
def blocks_not_used() -> str:
    return (
        "These are the blocks of `method='block-t'`. This fit's p-value does not use them, as "
        "`method='auto'` chose the worst-case jackknife."
    )


_FLIPS, _JACKKNIFE = "the studentized test", "the worst-case jackknife"
# The test and the reason behind each of `options.AUTO_CHOICES`.
AUTO_REASONS = {
    "spread": (_FLIPS, "enough {units} share the information"),
    "kept": (_FLIPS, "the jackknife would gain too little, or lose power"),
    "only": (_FLIPS, "no other applies"),
    "lopsided": (
        "the larger p-value of flips and permutations",
        "the regressor is too lopsided to average out skewed errors",
    ),
    "rare": (
        "the larger p-value of flips and permutations",
        "too few {units} are treated to average out skewed errors",
    ),
    "few": (_JACKKNIFE, "too few {units} carry it for flips to have much power"),
    "uneven": (_JACKKNIFE, "flips could reject too often with so few {units}"),
}


@note()
def auto_choices(subjects: tuple[tuple[str, str], ...], units: str) -> str:
    """`subjects` pairs each choice that was made with the tests that got it."""
    parts = []
    for choice, own in subjects:
        test, reason = AUTO_REASONS[choice]
        parts.append(f"{test} for {own}, as {reason.format(units=units)}")
    return f"`method='auto'` chose {'; and '.join(parts)}."


@note()
def auto_answer(
    subject: str,
    pvalue: float | None,
    level: float,
    ends: tuple[float, ...],
    warns: bool,
    is_on_link: bool = False,
    adjusted: float | None = None,
) -> str:
    """`ends` are those of each piece of the confidence set, if there is one."""
    given = [] if pvalue is None else [f"p = {pvalue:.3g}"]
    if adjusted is not None:
        given[0] += f" ({adjusted:.3g} after correction)"
    if ends:
        # Enough digits are kept to tell the ends apart.
        first, last = ends[0], ends[-1]
        digits = next((n for n in range(3, 15) if f"{first:.{n - 1}g}" != f"{last:.{n - 1}g}"), 3)
        pairs = zip(ends[::2], ends[1::2], strict=True)
        pieces = " and ".join(f"[{low:.{digits}g}, {high:.{digits}g}]" for low, high in pairs)
        kind = "confidence" if adjusted is None else "simultaneous"
        scale = " on the scale of the link" if is_on_link else ""
        given.append(f"a {100 * level:.4g}% {kind} interval of {pieces}{scale}")
    caution = ", though it warns too" if warns else ""
    return f"For {subject}, `method='auto'` gives {', with '.join(given)}{caution}."


@note()
def auto_answers(answers: tuple[Note, ...]) -> str:
    return joined(answers)


# Notes on the rows of a table


@note_on("not identified", cause="not_identified")
def unidentified_rows(subject: str) -> str:
    return f"Not identified, being collinear or absorbed: {subject}."


@note_on("not tested", cause="not_tested")
def untested_rows(subject: str, reasons: tuple[Note, ...]) -> str:
    return f"Not tested: {subject}. {joined(reasons)}"


@note_on("unbounded interval", cause="unbounded")
def unbounded_interval(subject: str) -> str:
    return (
        f"Unbounded, as the test cannot reject arbitrarily distant values: the interval for "
        f"{subject}."
    )


@note_on("confidence set in pieces")
def set_in_pieces(subject: str, can_list: bool) -> str:
    listed = ", and `confidence_set` lists them" if can_list else ""
    return f"The confidence set comes in pieces for {subject}. `conf_int` spans them all{listed}."


@note_on("empty confidence set", cause="empty_set")
def empty_set(subject: str) -> str:
    return f"The test rejects every value for {subject}, so there is no interval."


@note_on("the test weights rows otherwise than the estimate")
def estimate_outside_interval(subject: str) -> str:
    return (
        f"The interval for {subject} leaves out the estimate, as the test weights the rows "
        "otherwise than the fit does. A few of them probably drive the estimate."
    )


@note("tests another null than zero")
def other_null(null: str) -> str:
    return f"The null hypothesis is {null}."


@note_on("max-T", PowerWarning)
def max_t_worse_than_holm(subject: str) -> str:
    return (
        f"Max-T does worse than Holm's correction for {subject}, because another statistic has a "
        "much longer tail under the null. Min-P does not suffer from that; use it instead."
    )


@note_on("tested at a reference level", DataWarning)
def tested_at_a_reference(subject: str, count: int) -> str:
    return (
        f"In this type III table, {subject} {'are' if count > 1 else 'is'} tested only at the "
        "reference level of a factor in an interaction, so another reference gives another "
        "p-value. For main effects, use `anova(typ=2)`, or code factors as C(a, Sum)."
    )


# Notes on the answers to questions after a fit


@note()
def no_correction() -> str:
    return "Each p-value and interval stands alone, with no correction for the others."


@note()
def family_wise_correction(count: int, adjust: str, level: float) -> str:
    how = {
        "minP": "stepping down on the smallest p-value of each draw",
        "maxT": "stepping down on the largest statistic of each draw",
        "holm": "Holm's correction",
        "bonferroni": "Bonferroni's correction",
    }[adjust]
    return (
        f"The adjusted p-values control the family-wise error over {count:,} comparisons, by "
        f"{how}. The intervals cover all at once; each is the set of a test at level {level:.2g}."
    )


@note()
def levels_weighted_equally(factor: str, others: str, within: str) -> str:
    return (
        f"{factor} interacts with {others}, whose levels are averaged with equal weights. Use "
        f"`{within}=` to compare within each, or `average='sample'` to weight them as in the data."
    )


@note()
def effects_on_the_mean(has_offset: bool) -> str:
    return (
        "The effects are averaged over the rows used, whose regressors "
        f"{'and offsets ' * has_offset}are taken as given. Each test is a score test at the best "
        "fit that has the null's average effect. That use of it is invreg's own."
    )


@note()
def effects_beside_cluster_dummies(cluster: str) -> str:
    return (
        f"The effects depend on a dummy for each cluster of {cluster}, whose error clustering "
        "cannot measure. So the intervals can be far too wide. Report the coefficients too, or fit "
        "the model with `ols_test`."
    )


@note()
def differences_averaged(others: str) -> str:
    return f"The differences vary with {others}; they are averaged over the rows."


@note()
def averaged_without_weights() -> str:
    return "Each row counts equally in the average, although the fit has weights."


@note()
def averaged_on_grid(is_equal: bool) -> str:
    weights = "equal weights" if is_equal else "the weights that they have in the data"
    return (
        f"As on emmeans' reference grid, the levels of other factors get {weights}. A number with "
        "two values counts as a factor, and any other is held at its unweighted mean."
    )


@note()
def nested_levels_averaged(inner: str, outer: str) -> str:
    return (
        f"{inner} is nested in {outer}, so only the combinations that occur are used. The tests "
        f"are about these very levels of {inner}, and not about others like them."
    )


@note("not identified", CollinearityWarning, cause="not_identified")
def nested_factor_held(outer: str, inner: str) -> str:
    return (
        f"{inner} is nested in {outer}, so no effect of {outer} is identified with {inner} held "
        f"fixed. Leave {inner} out of the model, and cluster by it if it has many levels."
    )


@note()
def same_differences_in_groups(factor: str, group: str) -> str:
    return (
        f"The model has no interaction of {factor} with {group}, so each level of {group} has the "
        "same differences."
    )


@note()
def main_effect_absorbed(name: str) -> str:
    return (
        f"The fixed effects or other terms absorb the main effect of {name}. The coefficients tell "
        "only how its effect varies, and not how large it is."
    )


@note()
def slope_without_jumps(name: str, factors: str) -> str:
    return (
        f"The slope in {name} leaves out the jumps of {factors}. To include them, compare two "
        "values with `values=`."
    )


@note()
def interval_for_the_mean() -> str:
    return "Each interval is for the mean at one row's values, and not for a single new outcome."


@note()
def unbounded_ratio(denominator: str) -> str:
    return f"The set is unbounded, as the test cannot tell {denominator} from zero."


# The works that the methods section of any model may cite

REFERENCES |= {
    "Bakirov and Székely 2006": "Bakirov, N. K. and Székely, G. J. (2006). Student's t-test for "
    "Gaussian scale mixtures. Journal of Mathematical Sciences 139, 6497-6505.",
    "Banerjee 1961": "Banerjee, S. K. (1961). On confidence interval for two-means problem based "
    "on separate estimates of variances and tabulated values of t-table. Sankhya A 23(4), 359-378.",
    "Benjamini and Hochberg 1995": "Benjamini, Y. and Hochberg, Y. (1995). Controlling the false "
    "discovery rate: a practical and powerful approach to multiple testing. Journal of the Royal "
    "Statistical Society, Series B 57(1), 289-300.",
    "Berger and Boos 1994": "Berger, R. L. and Boos, D. D. (1994). P values maximized over a "
    "confidence set for the nuisance parameter. Journal of the American Statistical Association "
    "89(427), 1012-1016.",
    "Cameron, Gelbach and Miller 2008": "Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2008). "
    "Bootstrap-based improvements for inference with clustered errors. Review of Economics and "
    "Statistics 90(3), 414-427.",
    "Cameron, Gelbach and Miller 2011": "Cameron, A. C., Gelbach, J. B. and Miller, D. L. (2011). "
    "Robust inference with multiway clustering. Journal of Business & Economic Statistics 29(2), "
    "238-249.",
    "Canay, Romano and Shaikh 2017": "Canay, I. A., Romano, J. P. and Shaikh, A. M. (2017). "
    "Randomization tests under an approximate symmetry assumption. Econometrica 85(3), 1013-1030.",
    "Guan 2023": "Guan, L. (2023). A conformal test of linear models via permutation-augmented "
    "regressions. arXiv:2309.05482.",
    "Guo and Toulis 2023": "Guo, W. and Toulis, P. (2023). Invariance-based inference in "
    "high-dimensional regression with finite-sample guarantees. arXiv:2312.15079.",
    "Holm 1979": "Holm, S. (1979). A simple sequentially rejective multiple test procedure. "
    "Scandinavian Journal of Statistics 6(2), 65-70.",
    "Ibragimov and Müller 2010": "Ibragimov, R. and Müller, U. K. (2010). t-statistic based "
    "correlation and heterogeneity robust inference. Journal of Business & Economic Statistics "
    "28(4), 453-468.",
    "Pötscher and Preinerstorfer 2021": "Pötscher, B. M. and Preinerstorfer, D. (2021). Valid "
    "heteroskedasticity robust testing. arXiv:2104.12597.",
    "Webb 2023": "Webb, M. D. (2023). Reworking wild bootstrap-based inference for clustered "
    "errors. Canadian Journal of Economics 56(3), 839-858.",
    "Westfall and Young 1993": "Westfall, P. H. and Young, S. S. (1993). Resampling-Based Multiple "
    "Testing: Examples and Methods for p-Value Adjustment. New York: Wiley.",
}
