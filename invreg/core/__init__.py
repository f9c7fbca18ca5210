"""Arrays in, numbers out: the tests, their guarantees and their intervals. Start at `signflip`.

The notation is that of ``docs/methods.rst``. Bases and designs have a column for each variable, and
vectors that get transformed are stacked as rows.
"""
