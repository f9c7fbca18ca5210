"""The worst-case jackknife, which tests any estimate that is linear in the outcome.

Its statistic is the estimate's distance from the null value, over the root of the summed squares of
its *deviations*: the changes in the estimate as each unit is left out. Its p-value is the largest
tail of that statistic over a family of normal errors. That is the size control of Pötscher and
Preinerstorfer (2021), on a finite family and with clusters. The tails are computed, not simulated.

Start at `worst_case`, which has the test. `deviations` leaves the units out, `family` lists the
errors, and `tails` integrates. `permutation` has the test that ``method="auto"`` runs beside it.
"""
