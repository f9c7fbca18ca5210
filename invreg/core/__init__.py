"""Arrays in, numbers out: groups, statistics, methods, p-values, inversion and selection.

The notation is that of ``docs/methods.rst``. Bases and designs hold one column a variable;
vectors that get transformed are stacked as rows.
"""
