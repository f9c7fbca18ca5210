"""Pickle each model's fits, tests and tables in one environment, and check them in another.

    OLD/bin/python .ci/pickles.py write FILE && NEW/bin/python .ci/pickles.py read FILE

The reader builds the same objects itself, and compares what they show with what the stored ones do.
"""

import io
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import invreg

N = 48
DRAWS = {"n_resamples": 99, "rng": 1}


def indexes():
    hours = pd.date_range("2020-03-07", periods=N, freq=pd.offsets.Hour())
    starts = {"year": "2000", "quarter": "2000Q1", "month": "2000-01", "day": "2000-01-01"}
    starts |= {"hour": "2000-01-01 05", "minute": "2000-01-01 05:01"}
    starts |= {"second": "2000-01-01 05:01:02", "millisecond": "2000-01-01 05:01:02.003"}
    found = {unit: pd.period_range(pd.Period(text), periods=N) for unit, text in starts.items()}
    zoned = hours.tz_localize("UTC")
    return found | {
        "text": pd.Index([f"row {i}" for i in range(N)]),
        "month ends": pd.date_range("2000-01-31", periods=N, freq=pd.offsets.MonthEnd()),
        "named zone": zoned.tz_convert("America/New_York"),
        "fixed zone": zoned.tz_convert("+05:30"),
        "UTC": zoned,
        "durations": hours - hours[0],
        "intervals": pd.interval_range(0, N),
        "categories": pd.CategoricalIndex(pd.cut(np.arange(N), 4)),
        "nullable": pd.Index([None, *range(N - 1)], dtype="Int64"),
        "objects": pd.Index([pd.NA, found["year"][0], *zoned[2:]], dtype=object),
        "panel": pd.MultiIndex.from_product([list("abcdef"), found["year"][:8]]),
    }


def objects():
    random = np.random.RandomState(0)  # its stream is the same in every numpy
    data = pd.DataFrame(random.standard_normal((N, 4)), columns=["y", "x", "z", "u"])
    data["g"], data["t"] = np.divmod(np.arange(N), 4)
    data["d"], data["count"] = data.g % 2, random.poisson(3, N)
    data["x"] += data.z
    data["month"] = pd.period_range("2000-01", periods=4, freq="M")[data.t]
    data["band"] = pd.cut(data.u, [-9, 0, 9])
    res = invreg.ols_test("y ~ x + C(month) + band + bs(z, 3)", data, cluster="g", **DRAWS)
    found = {
        "fit": res,
        "exact fit": invreg.ols_test("y ~ x", data, method="exact", **DRAWS),
        "event study": invreg.ols_test("y ~ i(t, d, ref=1) | g + t", data, cluster="g", **DRAWS),
        "model": invreg.OLS.from_formula("y ~ x", data, absorb="g"),
        "test": res.test("x = 1"),
        "summary": res.summary(),
        "comparison": invreg.summary_col([res, res]),
        "panels": invreg.summary_col({"a": [res], "b": [res.test("x = 1")]}, adjust="holm"),
        "diagnostics": res.diagnostics("x"),
        "iv": invreg.iv_test("y ~ u | x ~ z", data, **DRAWS),
        "experiment": invreg.randomization_test("y ~ d + x", data, "d", cluster="g", **DRAWS),
        "outcomes": invreg.ols_test_outcomes("~ x", data, ["y", "u"], "x", **DRAWS),
        "sets": invreg.ols_test_sets("y ~ 1", data, {"a": ["x", "z"]}, **DRAWS),
        "poisson": invreg.glm_test("count ~ x", data, "poisson", **DRAWS),
        "binomial": invreg.glm_test("d ~ x", data, "binomial", **DRAWS),
    }
    data["law"] = 1 * (data.t >= np.where(data.g < 7, 2 + data.g % 2, 9))
    for name, options in {
        "either": {"invariance": "either"},
        "two-way": {"cluster": ["g", "t"]},
        "block t": {"method": "block-t", "blocks": "t"},
        "auto": {"method": "auto", "cluster": "g"},
    }.items():
        found[name] = invreg.ols_test("y ~ x", data, **options, **DRAWS)
        found[f"test by {name}"] = found[name].test("x = 1")
    found["did"] = invreg.did_test("y ~ law", data, "law", unit="g", time="t", **DRAWS)
    found["did by group"] = invreg.did_test(
        "y ~ law", data, "law", unit="g", time="t", by="d", **DRAWS
    )
    found["pairs of groups"] = found["did by group"].pairwise()
    found["selection"] = invreg.double_selection_test("y ~ x", data, "x", ["z", "u"], **DRAWS)
    found["trial"] = invreg.randomization_test_outcomes("~ d", data, ["y", "u"], "d", **DRAWS)
    found["balance"] = invreg.balance_table(data, "d", ["x", "band"], cluster="g", **DRAWS)
    found["trends"] = invreg.ols_test("y ~ x | g[month]", data, cluster="g", **DRAWS)
    found["pairs"], found["margins"] = res.pairwise("band"), res.margins("z")
    found["prediction"], found["ratio"] = res.get_prediction(data[:2]), res.ratio("x", "Intercept")
    found["table of pairs"] = found["pairs"].summary()
    found["table of outcomes"] = found["outcomes"].summary()
    found["table of a trial"] = found["trial"].summary()
    found["test of a GLM"] = found["poisson"].test("x = 1")
    found["margins of a GLM"] = found["binomial"].margins("x")
    found["several endogenous"] = invreg.iv_test("y ~ 1 | x + d ~ z + u", data, **DRAWS)
    found["projected test"] = found["several endogenous"].test("x = 1")
    for count in 1, 3:
        few = data.assign(law=data.law * (data.g < count))
        did = invreg.did_test("y ~ law", few, "law", unit="g", time="t", **DRAWS)
        found[f"test of {count} treated"] = did.test(f"{did.design.names[0]} = 1")
    found["blocks"] = found["exact fit"].blocks("x")
    for name, index in indexes().items():
        found[f"index of {name}"] = invreg.ols_test("y ~ x", data.set_axis(index), **DRAWS)
    return found


def shown(value):
    if isinstance(value, invreg.OLS):
        value = value.fit(**DRAWS)
    if not hasattr(value, "design"):
        return repr(value)
    labels = [(type(label), str(label)) for label in value.design.index]
    return str(value.summary()), labels, getattr(value.design.index, "freq", None)


class OnlyPlainValues(pickle.Unpickler):
    def find_class(self, module, name):
        if (module, name) != ("invreg", "_blank"):
            raise pickle.UnpicklingError(f"the pickle names {module}.{name}")
        return super().find_class(module, name)


def main(action, file):
    warnings.simplefilter("ignore", invreg.InvregWarning)
    fresh = objects()
    if action == "write":
        Path(file).write_bytes(pickle.dumps({name: pickle.dumps(v) for name, v in fresh.items()}))
        return
    stored, faults = pickle.loads(Path(file).read_bytes()), []
    for name, value in fresh.items():
        try:
            if shown(OnlyPlainValues(io.BytesIO(stored[name])).load()) != shown(value):
                faults.append(f"{name}: it shows something else")
        except Exception as error:
            faults.append(f"{name}: {error!r}")
    if faults:
        sys.exit("\n".join(faults))
    print(f"{len(fresh)} pickles open under numpy {np.__version__} and pandas {pd.__version__}")


if __name__ == "__main__":
    main(*sys.argv[1:])
