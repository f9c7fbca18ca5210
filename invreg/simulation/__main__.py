"""Run the paper's studies in full, and write one CSV file for each."""

import argparse
from pathlib import Path

from invreg.simulation.studies import STUDIES, replicate_paper


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m invreg.simulation", description=__doc__)
    parser.add_argument("output", type=Path, help="the folder for results and checkpoints")
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--replications", type=int, help="in each cell")
    parser.add_argument("--jobs", type=int, default=-1, help="workers; all cores by default")
    arguments = parser.parse_args()
    for study in arguments.studies:
        checkpoint = arguments.output / f"{study}.checkpoint"
        rates = replicate_paper(
            study, arguments.replications, n_jobs=arguments.jobs, checkpoint=checkpoint
        )
        path = checkpoint.with_suffix(".csv")
        rates.to_csv(path, index=False, float_format="%.4g")
        checkpoint.unlink()  # a later run must not reuse the work of older code
        print(f"Wrote {path}")


if __name__ == "__main__":
    main()
