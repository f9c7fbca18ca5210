"""Blocks of units for ``method="exact"`` and ``method="block-t"``, chosen from the design alone.

Each block fits the controls on its own rows, so the blocks' scores are independent, and can be
flipped exactly or put in a t-test. Any blocks that ignore the outcome keep the level. They decide
only the power, through each block's *information*: the sum of squares of the tested columns that
its own controls leave, as a fraction of what least squares on all rows has.

- `within` residualises the tested columns within given blocks, and predicts a test's power.
- `search` chooses the number of blocks, and the partition, that promise most power.
- `swaps` builds initial partitions for that search, and improves them by swapping units.
"""
