"""Turn the study's rates into the figure, tables and numbers of docs/calibration.rst."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
from calibration import POWER, fitted
from calibration_designs import Case, cases
from calibration_random import random_case
from matplotlib.colors import TwoSlopeNorm

ROOT = Path(__file__).resolve().parents[1]
GOAL = 7.5
OURS = [
    "auto",
    "default",
    "worst-case",
    "block-t",
    "exact",
    "Webb",
    "guard=False",
    "wild",
    "permutation",
    "residual",
]
USUAL = ["Hansen", "CR2", "jackknife", "sandwich", "classical"]
RIVALS = ["auto", "default", "worst-case", "block-t", "Hansen", "CR2"]
PAIRED = ["paired", "paired at half the level"]


def by_design(rates: pd.DataFrame) -> pd.DataFrame:
    """Return the largest rate of each design and test, in percent."""
    table = rates.pivot_table("rate", ["family", "design"], "test", "max", sort=False)
    families = list(rates["family"].unique())
    return 100 * table.sort_index(
        level=0, key=lambda x: x.map(families.index), sort_remaining=False
    )


def worst_size(rates: pd.DataFrame) -> pd.DataFrame:
    return by_design(rates[~rates["pattern"].isin([POWER, "skewed"])])


def is_warned(case: Case) -> bool:
    """Tell whether the default test warns of its level, or of having no power."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fitted(case, {})[0].partial_test(case.tested)
    return any(w.category.__name__ in ("ValidityWarning", "DegenerateTestWarning") for w in caught)


def draw(worst: pd.DataFrame) -> None:
    table, colours = worst[OURS + USUAL], TwoSlopeNorm(5, 0, 25)
    figure, ax = plt.subplots(figsize=(11, 17), layout="constrained")
    labels, rows = [], []
    for family, part in table.groupby("family", sort=False):
        labels += [family, *part.index.get_level_values("design")]
        rows += [[float("nan")] * table.shape[1], *part.to_numpy()]
    image = ax.imshow(rows, cmap="RdBu_r", norm=colours, aspect="auto")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if value == value:
                colour = "white" if value < 1.2 or value > 19 else "black"
                text = f"{value:.1f}" if value < 9.95 else f"{value:.0f}"
                ax.text(j, i, text, ha="center", va="center", fontsize=8, color=colour)
    ax.set_yticks(range(len(labels)), labels, fontsize=8.5)
    for label in ax.get_yticklabels():
        label.set_fontweight("bold" if label.get_text() in table.index.levels[0] else "normal")
    ax.set_xticks(range(table.shape[1]), table.columns, rotation=35, ha="left", fontsize=9)
    ax.xaxis.tick_top()
    ax.tick_params(length=0)
    ax.axvline(len(OURS) - 0.5, color="black", linewidth=1.2)
    label = "Worst rate of rejecting a true null at the 5% level (%).\nA blank means no test."
    scale = {"location": "bottom", "shrink": 0.7, "pad": 0.01, "ticks": [0, 2.5, 5, 10, 25]}
    figure.colorbar(image, ax=ax, label=label, extend="max", **scale)
    figure.savefig(ROOT / "docs" / "calibration.png", dpi=100)


def against_peers(rates: pd.DataFrame) -> pd.DataFrame:
    """Compare tests where the peers have one: for one column, without two-way clusters."""
    worst = worst_size(rates).dropna(subset="Hansen")[RIVALS]
    power = by_design(rates[rates["pattern"] == POWER]).loc[worst.index, RIVALS]
    columns = {
        "Designs with a test": worst.count(),
        f"Worst size over {GOAL}": (worst > GOAL).sum(),
        "Over 10": (worst > 10).sum(),
        "Worst size": worst.max(),
        "Mean power": power.fillna(0).mean(),
    }
    return pd.DataFrame(columns).rename_axis("Test")


def main() -> None:
    for source, name in (("calibration", "peers"), ("calibration_fresh", "fresh")):
        table = against_peers(pd.read_csv(ROOT / "data" / f"{source}.csv"))
        table.to_csv(ROOT / "docs" / f"calibration-{name}.csv", float_format="%.1f")
        print(table.round(1).to_string())
    rates = pd.read_csv(ROOT / "data" / "calibration.csv")
    worst, power = worst_size(rates), by_design(rates[rates["pattern"] == POWER])
    draw(worst)
    both = power.dropna(subset="default")
    columns = {
        "Designs with a test": worst.count(),
        f"Worst size over {GOAL}": (worst > GOAL).sum(),
        "Median worst size": worst.median(),
        "Worst size": worst.max(),
        "Worst size, skewed errors": by_design(rates[rates["pattern"] == "skewed"]).max(),
        "Power, less the default's": both.sub(both["default"], axis=0).mean(),
    }
    summary = pd.DataFrame(columns).loc[OURS + PAIRED + USUAL].rename_axis("Test")
    summary.to_csv(ROOT / "docs" / "calibration-summary.csv", float_format="%.1f")
    shown = power[[*RIVALS, "guard=False", "exact", PAIRED[1], "wild"]]
    shown.droplevel(0).rename_axis("Design").to_csv(
        ROOT / "docs" / "calibration-power.csv", float_format="%.0f"
    )
    print(summary.round(1).to_string())
    sound = power[worst["guard=False"] <= GOAL]
    print(f"Where guard=False is sound ({len(sound)}):", sound[["default", "guard=False"]].mean())
    print("Where exact has a test:", power.dropna(subset="exact")[["exact", *PAIRED]].mean())
    print(
        "Paired at half the level, or 0 without a test:",
        power[["exact", PAIRED[1]]].fillna(0).mean(),
    )
    random = worst_size(pd.read_csv(ROOT / "data" / "calibration_random.csv"))
    for table, known in ((worst, {case.name: case for case in cases()}), (random, {})):
        sizes = table["default"].droplevel(0)
        designs = (known.get(name) or random_case(int(name.split()[-1])) for name in sizes.index)
        warned = pd.Series(list(map(is_warned, designs)), sizes.index)
        print(
            f"{len(sizes)} designs, {warned.sum()} warned; "
            f"worst {sizes.max():.1f}, or unwarned {sizes[~warned].max():.1f}"
        )
        for bound in (GOAL, 10):
            print(f"  over {bound}: {(sizes > bound).sum()}, warned {warned[sizes > bound].sum()}")


if __name__ == "__main__":
    main()
