"""Shortcuts for step 4 of `invreg.core.signflip`: the statistic ``|L'v|^2 / D(v)`` in each draw.

Step 4 forms the whole vector ``v = g H e`` for every draw g. Each file here is a shortcut that
gives the same values, up to rounding, with less work. None of them changes the test.

- `ratio` is the entry point: it picks the cheapest route, and runs it over the draws.
- `sign_sums` gets the statistic under sign flips from a few signed sums, without forming v.
- `sparse` does the same where there are many absorbed levels, or two-way clusters.
- `lines` gets it at every null value at once, and skips D in the draws where D cannot matter.
"""
