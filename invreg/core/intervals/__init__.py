"""Confidence sets, as the null values that a test does not reject, found from exact roots.

- `pvalue_function` holds the test of one number at every null value, and inverts it.
- `curves` holds each draw's statistic as a function of the null value, and counts its crossings.
- `block_t` does the same for the t-test of a few blocks' estimates, which needs no draws.
"""
