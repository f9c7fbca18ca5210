"""Time an event study against pyfixest's did2s: python benchmarks/did_speed.py

Each package runs in a process of its own, from DataFrame to table. The time is the processor's,
for the second call, since the first one loads modules and compiles.
"""

import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd

PERIODS = 20


def panel(n_units: int) -> pd.DataFrame:
    """A third of the units are never treated, and the others adopt in ten cohorts."""
    rng = np.random.default_rng(0)
    unit, period = np.divmod(np.arange(n_units * PERIODS), PERIODS)
    first = rng.choice([*range(6, 16), *[np.inf] * 5], n_units)[unit]
    d, since = 1 * (period >= first), np.where(np.isinf(first), -1, period - first).astype(int)
    y = rng.normal(size=n_units)[unit] + 0.1 * d * (1 + since) + rng.normal(size=len(unit))
    return pd.DataFrame({"unit": unit, "period": period, "d": d, "since": since, "y": y})


def with_invreg(data: pd.DataFrame) -> float:
    import invreg

    res = invreg.did_test("y ~ d", data, "d", unit="unit", time="period", rng=0)
    return res.event_study().coef[3]


def with_pyfixest(data: pd.DataFrame) -> float:
    import pyfixest

    stages = {"first_stage": "~ 0 | unit + period", "second_stage": "~ i(since, ref=-1)"}
    table = pyfixest.did2s(data, "y", treatment="d", cluster="unit", **stages).tidy()
    return table["Estimate"][table.index.str.contains(r"[:\[.]3\]?$")].item()


def measure(package: str, n_units: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    run, data = globals()[f"with_{package}"], panel(n_units)
    run(panel(300))
    start = time.process_time()
    estimate = run(data)
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return {"seconds": seconds, "megabytes": megabytes, "effect at 3": estimate}


if __name__ == "__main__":
    if sys.argv[1:]:
        print(json.dumps(measure(sys.argv[1], int(sys.argv[2]))))
        sys.exit()
    # pyfixest takes several gigabytes at the first size, so it is spared the second.
    for name, size in (("pyfixest", "3000"), ("invreg", "3000"), ("invreg", "30000")):
        found = subprocess.check_output([sys.executable, __file__, name, size], text=True)
        print(name, size, found.strip())
