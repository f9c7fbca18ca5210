"""Load the real data sets: abortion and crime, liver toxicity, growth, and riboflavin."""

import itertools
from dataclasses import dataclass

import pandas as pd

from invreg.arguments import check_choice
from invreg.datasets.files import ABORTION, GROWTH, LIVER, RIBOFLAVIN, fetch
from invreg.exceptions import InvregError
from invreg.storage import Stored

_CRIMES = {"violent": "viol", "property": "prop", "murder": "murd"}
# Each base control's column in the file, and the divisor that Belloni et al. apply to it.
_BASE = {
    "prison": ("xxprison", 1),
    "police": ("xxpolice", 1),
    "unemployment": ("xxunemp", 1),
    "income": ("xxincome", 100),
    "poverty": ("xxpover", 100),
    "afdc": ("xxafdc15", 10_000),
    "gun_law": ("xxgunlaw", 1),
    "beer": ("xxbeer", 100),
}
_ALASKA_DC_HAWAII = (2, 9, 12)

ABORTION_BASE_CONTROLS = [f"d_{name}" for name in _BASE]
"""The columns of :func:`load_abortion_crime` that are Donohue and Levitt's eight controls."""


def load_abortion_panel() -> pd.DataFrame:
    """Load Donohue and Levitt's (2001) state panel as it is in the file.

    Returns
    -------
    DataFrame
        1,734 rows: the 50 states and the District of Columbia, from 1966 to 1999, with gaps.

    Examples
    --------
    >>> import invreg
    >>> invreg.datasets.load_abortion_panel().shape
    (1734, 17)
    """
    return pd.read_csv(fetch(ABORTION), sep="\t")


def load_abortion_crime(crime: str) -> pd.DataFrame:
    """Load the abortion and crime design of Belloni, Chernozhukov and Hansen (2014).

    Parameters
    ----------
    crime : {"violent", "property", "murder"}
        The kind of crime, which also decides the abortion rate.

    Returns
    -------
    DataFrame
        576 rows, for 48 states from 1986 to 1997. The columns are `state`, `year`, `crime` (the
        change in the log crime rate), `abortion` (the change in the effective abortion rate) and
        then 291 controls. Nothing is demeaned: fit with ``absorb="year"``.

    Notes
    -----
    In a control's name, ``d_`` is the change from the year before, ``lag_`` the level in that
    year, ``initial_`` the level in 1985, ``initial_d_`` the change in 1986, and ``mean_`` the
    state's mean. ``_sq`` is a square, ``_x_`` a product, and ``_t`` and ``_t2`` multiply by a
    linear and a quadratic trend.

    Examples
    --------
    >>> import invreg
    >>> invreg.datasets.load_abortion_crime("violent").shape
    (576, 295)
    """
    check_choice("crime", crime, _CRIMES)
    panel = load_abortion_panel()
    panel = panel[~panel["statenum"].isin(_ALASKA_DC_HAWAII) & panel["year"].between(85, 97)]
    panel = panel.sort_values(["statenum", "year"])
    state, year = panel["statenum"], panel["year"] + 1900
    levels = pd.DataFrame({name: panel[column] / unit for name, (column, unit) in _BASE.items()})
    levels["abortion"] = panel[f"efa{_CRIMES[crime]}"]
    columns = {
        "state": state,
        "year": year,
        "crime": panel[f"lpc_{_CRIMES[crime]}"].groupby(state).diff(),
        "abortion": levels["abortion"].groupby(state).diff(),
        **_controls(levels, state, trend=(year - 1985) / 12),
    }
    return pd.DataFrame(columns)[year > 1985].reset_index(drop=True)


def _controls(levels: pd.DataFrame, state: pd.Series, trend: pd.Series) -> dict[str, pd.Series]:
    """Build the 291 controls, whose names `load_abortion_crime` explains."""
    by_state = levels.groupby(state)
    changes, lags = by_state.diff(), by_state.shift()
    initial, means = by_state.transform("first"), by_state.transform("mean")
    initial_changes = changes.groupby(state).transform("first")

    def with_squares(prefix: str, table: pd.DataFrame, names: list[str]) -> dict[str, pd.Series]:
        plain = {f"{prefix}_{name}": table[name] for name in names}
        squares = {f"{name}_sq": column**2 for name, column in plain.items()}
        # The gun law is 0 or 1 and never repealed, so only its mean differs from its square.
        if prefix != "mean":
            squares.pop(f"{prefix}_gun_law_sq", None)
        return plain | squares

    def with_trends(block: dict[str, pd.Series]) -> dict[str, pd.Series]:
        return {
            name + suffix: column * trend**power
            for power, suffix in enumerate(("", "_t", "_t2"))
            for name, column in block.items()
        }

    base = list(_BASE)
    products = {
        f"d_{first}_x_d_{second}": changes[first] * changes[second]
        for first, second in itertools.combinations(base, 2)
    }
    # Belloni et al. leave out the gun law's first change.
    changed_in_1986 = [name for name in levels if name != "gun_law"]
    return (
        with_trends(with_squares("d", changes, base))
        | with_squares("lag", lags, base)
        | with_trends(products)
        | with_trends(with_squares("initial_d", initial_changes, changed_in_1986))
        | with_trends(with_squares("initial", initial, list(levels)))
        | with_trends(with_squares("mean", means, base))
    )


@dataclass(frozen=True, eq=False, repr=False)
class LiverToxicity(Stored, kind="datasets.LiverToxicity"):
    """The tables of the liver toxicity study. The first three are indexed by animal.

    Attributes
    ----------
    treatment : DataFrame of shape (64, 2)
        `dose` in mg/kg, and `time` in hours from dose to necropsy.
    clinical : DataFrame of shape (64, 10)
        Blood chemistry, such as the liver enzyme `ALT`.
    genes : DataFrame of shape (64, 3116)
        The expression of each probe.
    probes : DataFrame of shape (3116, 2)
        Each probe's GenBank `accession` and gene `title`; empty strings where unknown.

    Examples
    --------
    >>> import invreg
    >>> invreg.datasets.load_liver_toxicity().frame.shape
    (64, 3128)
    """

    treatment: pd.DataFrame
    clinical: pd.DataFrame
    genes: pd.DataFrame
    probes: pd.DataFrame

    @property
    def frame(self) -> pd.DataFrame:
        """The treatment, the clinical measures and the genes, side by side."""
        return pd.concat([self.treatment, self.clinical, self.genes], axis=1)

    def __repr__(self) -> str:
        shapes = ", ".join(f"{name}={table.shape}" for name, table in vars(self).items())
        return f"LiverToxicity({shapes})"


def load_liver_toxicity() -> LiverToxicity:
    """Load the liver toxicity data of Bushel, Wolfinger and Gibson (2007).

    Returns
    -------
    LiverToxicity
        64 rats, four at each of four doses and four times. ``.frame`` is one table for a formula.

    Examples
    --------
    >>> import invreg
    >>> invreg.datasets.load_liver_toxicity().genes.shape
    (64, 3116)
    """
    try:
        import rdata
    except ImportError as error:
        raise InvregError(
            "The liver data are in an R file; run `pip install rdata` to read them."
        ) from error
    content = rdata.read_rda(fetch(LIVER), default_encoding="latin-1")
    tables = content["liver.toxicity"]
    design, clinic, genes = tables["treatment"], tables["clinic"], tables["gene"]
    animals = pd.Index(design["Animal.Number"].to_numpy(dtype=int), name="animal")
    probes = pd.Index([str(name) for name in genes.columns])
    measures = [str(name).split(".")[0] for name in clinic.columns]  # "ALT.IU.L." is ALT, in IU/L
    factors = design[["Dose.Group", "Time.Group"]].to_numpy(dtype=int)
    annotation = tables["gene.ID"][["geneBank", "gene.title"]].to_numpy(dtype=str)
    return LiverToxicity(
        treatment=pd.DataFrame(factors, animals, ["dose", "time"]),
        clinical=pd.DataFrame(clinic.to_numpy(dtype=float), animals, measures),
        genes=pd.DataFrame(genes.to_numpy(dtype=float), animals, probes),
        probes=pd.DataFrame(annotation, probes, ["accession", "title"]),
    )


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
    table = pd.read_csv(fetch(GROWTH), index_col=0)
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
    table = pd.read_csv(fetch(RIBOFLAVIN))
    # read_csv keeps each column in a block of its own, which makes a wide frame slow to use.
    return pd.DataFrame(table.to_numpy(), columns=table.columns)
