"""Turn data/calibration.csv into the figure and tables of docs/calibration.rst."""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.colors import TwoSlopeNorm

ROOT = Path(__file__).resolve().parents[1]
TESTS = {
    "studentized": "studentized",
    "studentized, permutation": "studentized, permuted",
    "wild": "wild",
    "paired": "paired",
    "residual": "residual",
    "classical": "classical",
    "HC3": "HC3",
    "cluster": "cluster",
    "wildboottest": "wildboottest",
}
TITLES = {"size": "One coefficient", "joint size": "Joint test"}


def by_cell(rates: pd.DataFrame, measure: str) -> pd.DataFrame:
    rates = rates[rates["measure"] == measure]
    cell = rates.apply("{0.n}, {0.controls}: {0.covariates} X, {0.errors}".format, axis=1)
    table = 100 * rates.assign(cell=cell).pivot(index="cell", columns="test", values="rate")
    return table.reindex(index=cell.unique(), columns=list(TESTS)).rename(columns=TESTS)


def draw(rates: pd.DataFrame) -> None:
    figure, axes = plt.subplots(1, 2, figsize=(11, 9.5), sharey=True, layout="constrained")
    colours = TwoSlopeNorm(5, 0, 20)
    for ax, (measure, title) in zip(axes, TITLES.items(), strict=True):
        table = by_cell(rates, measure).dropna(axis=1, how="all")
        image = ax.imshow(table, cmap="RdBu_r", norm=colours, aspect="auto", alpha=0.7)
        for row, values in enumerate(table.to_numpy()):
            for column, value in enumerate(values):
                text = "" if pd.isna(value) else f"{value:.1f}" if value < 9.95 else f"{value:.0f}"
                ax.text(column, row, text, ha="center", va="center", fontsize=8.5)
        ax.set_xticks(range(table.shape[1]), table.columns, rotation=40, ha="right")
        ax.set_yticks(range(len(table)), table.index, fontsize=9)
        ax.axvline(4.5, color="black", linewidth=1.2)
        ax.set_title(title)
    axes[0].set_ylabel("Rows, controls: covariates, errors")
    label = "True nulls rejected at the 5% level (%); invreg is left of each rule"
    scale = {"location": "top", "shrink": 0.5, "extend": "max", "ticks": [0, 2.5, 5, 10, 20]}
    figure.colorbar(image, ax=axes, label=label, **scale)
    figure.savefig(ROOT / "docs" / "calibration.png", dpi=100)


def summarise(rates: pd.DataFrame) -> pd.DataFrame:
    size, joint = by_cell(rates, "size"), by_cell(rates, "joint size")
    columns = {
        "Median size": size.median(),
        "Worst size": size.max(),
        "Worst coverage": by_cell(rates, "coverage").min(),
        "Median power": by_cell(rates, "power").median(),
        "Median joint size": joint.median(),
        "Worst joint size": joint.max(),
        "Median joint power": by_cell(rates, "joint power").median(),
    }
    return pd.DataFrame(columns).rename_axis("Test")


def main() -> None:
    rates = pd.read_csv(ROOT / "data" / "calibration.csv")
    draw(rates)
    summarise(rates).to_csv(ROOT / "docs" / "calibration-summary.csv", float_format="%.1f")
    power = by_cell(rates, "power").rename_axis("Cell")
    power.to_csv(ROOT / "docs" / "calibration-power.csv", float_format="%.0f")


if __name__ == "__main__":
    main()
