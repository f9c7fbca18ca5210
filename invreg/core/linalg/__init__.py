"""Least squares and its geometry: all that `signflip` needs before any draw is made.

- `least_squares` fits the model once, and splits its span into tested columns and controls.
- `projections` applies M, which projects off the controls, and the leverage correction H.
- `dummies` holds fixed effects without expanding them into dense columns.
- `units` holds the partitions of the rows into clusters.
- `algebra` finds lengths, orthonormal bases and ranks.
"""
