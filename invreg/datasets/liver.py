"""Bushel, Wolfinger and Gibson's study of acetaminophen in the livers of rats."""

from dataclasses import dataclass

import pandas as pd

from invreg.datasets import files
from invreg.exceptions import InvregError
from invreg.storage import Stored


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
    content = rdata.read_rda(files.fetch(files.LIVER), default_encoding="latin-1")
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
