"""The growth and riboflavin data, each of which is one table."""

import pandas as pd

from invreg.datasets import files


def load_growth() -> pd.DataFrame:
    """Load Barro and Lee's data on the growth of 90 countries.

    Returns
    -------
    DataFrame
        `Outcome` (the growth rate of GDP per head), `gdpsh465` (the log of its initial level)
        and 60 controls. The file's row numbers and its column of ones are left out.

    Examples
    --------
    >>> import invreg
    >>> invreg.datasets.load_growth().shape
    (90, 62)
    """
    table = pd.read_csv(files.fetch(files.GROWTH), index_col=0)
    return table.drop(columns="intercept").reset_index(drop=True)


def load_riboflavin() -> pd.DataFrame:
    """Load the riboflavin data of Buhlmann, Kalisch and Meier (2014).

    Returns
    -------
    DataFrame
        71 samples of *Bacillus subtilis*: `y` (the log of the rate of riboflavin production)
        and the log expression of 4,088 genes.

    Examples
    --------
    >>> import invreg
    >>> invreg.datasets.load_riboflavin().shape
    (71, 4089)
    """
    table = pd.read_csv(files.fetch(files.RIBOFLAVIN))
    # read_csv keeps each column in a block of its own, which makes a wide frame slow to use.
    return pd.DataFrame(table.to_numpy(), columns=table.columns)
