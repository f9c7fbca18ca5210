"""Ten successive periods, in the forms in which people record them."""

import datetime

import numpy as np
import pandas as pd

MONTHS = pd.period_range("2019-07", periods=10, freq="M")
QUARTERS = pd.period_range("2019Q3", periods=10, freq="Q")
STARTS, DAYS = MONTHS.to_timestamp(), pd.date_range("2019-12-27", periods=10)
HOURS = pd.date_range("2021-10-30 21:00", periods=10, freq="h", tz="Europe/Berlin")
WEEKS = pd.date_range("2020-12-07", periods=10, freq="7D")

# Each form's times, and the start of what a summary says of them.
FORMS = {
    "counts": (range(1, 11), "numbers, 1 to 10"),
    "counts from zero": (range(10), "numbers, 0 to 9"),
    "counts through zero": (range(-4, 6), "numbers, -4 to 5"),
    "years": (range(2000, 2010), "yearly, 2000 to 2009"),
    "years as text": ([str(year) for year in range(2000, 2010)], "yearly, 2000 to 2009"),
    "school years": ([f"{y}-{y + 1 - 2000:02}" for y in range(2001, 2011)], "yearly, 2001-02"),
    "packed school years": ([101 * y + 1 - 2000 for y in range(2003, 2013)], "yearly, 200304"),
    "short school years": (
        [100 * (y % 100) + (y + 1) % 100 for y in range(93, 103)],
        "yearly, 9394",
    ),
    "months": (MONTHS, "monthly, 2019-07 to 2020-04"),
    "months' starts": (STARTS, "monthly, 2019-07 to 2020-04"),
    "months' ends": (MONTHS.end_time.normalize(), "monthly, 2019-07 to 2020-04"),
    "months in a zone": (STARTS.tz_localize("America/New_York"), "monthly, 2019-07"),
    "months in UTC, seen from a zone": (
        STARTS.tz_localize("UTC").tz_convert("America/New_York"),
        "monthly, 2019-07",
    ),
    "centuries apart": (
        pd.to_datetime([f"{y}-01-01" for y in range(1700, 2100, 40)]),
        "every 40 y",
    ),
    "Python's dates": (list(STARTS.date), "monthly, 2019-07"),
    "packed months": (100 * MONTHS.year + MONTHS.month, "monthly, 2019-07 to 2020-04"),
    "months after a point": (MONTHS.year + MONTHS.month / 100, "monthly, 2019-07"),
    "months as serial days": ((STARTS - pd.Timestamp("1899-12-30")).days, "about every 30."),
    "ISO months": (MONTHS.strftime("%Y-%m"), "monthly, 2019-07"),
    "named months": (MONTHS.strftime("%b %Y"), "monthly, 2019-07"),
    "a spreadsheet's months": (MONTHS.strftime("%b-%y"), "monthly, 2019-07"),
    "Stata's months": ([f"{m.year}m{m.month}" for m in MONTHS], "monthly, 2019-07"),
    "Stata's dates": (STARTS.strftime("%d%b%Y").str.lower(), "monthly, 2019-07"),
    "day first": (STARTS.strftime("%d/%m/%Y"), "monthly, 2019-07"),
    "day first, with dots": (STARTS.strftime("%d.%m.%Y"), "monthly, 2019-07"),
    "month first": (STARTS.strftime("%m/%d/%Y"), "monthly, 2019-07"),
    "quarters": (QUARTERS, "quarterly, 2019Q3 to 2021Q4"),
    "packed quarters": (10 * QUARTERS.year + QUARTERS.quarter, "quarterly, 2019Q3"),
    "quarters packed in two digits": (100 * QUARTERS.year + QUARTERS.quarter, "quarterly, 2019Q3"),
    "quarters as text": ([f"Q{q.quarter} {q.year}" for q in QUARTERS], "quarterly, 2019Q3"),
    "quarters run into years": ([f"Q{q.quarter}{q.year}" for q in QUARTERS], "quarterly, 2019Q3"),
    "months before years": (10_000 * MONTHS.month + MONTHS.year, "monthly, 2019-07"),
    "days before years": (DAYS.strftime("%d%m%Y").astype(int), "daily, 2019-12-27"),
    "half-months": (
        [start + pd.Timedelta(days=day) for start in STARTS[5:] for day in (0, 15)],
        "half-monthly",
    ),
    "weeks": (WEEKS.to_period("W"), "weekly"),
    "packed weeks": (WEEKS.strftime("%G%V").astype(int), "weekly, 2020-12-07"),
    "packed days": (DAYS.strftime("%Y%m%d").astype(int), "daily, 2019-12-27 to 2020-01-05"),
    "business days": (pd.bdate_range("2021-03-03", periods=10), "business days"),
    "hours as the clocks go back": (HOURS, "hourly, 2021-10-30 19:00:00 to 2021-10-31 04:00:00 in"),
    "those hours as text": (HOURS.astype(str), "hourly"),
    "durations": (pd.to_timedelta(7 * np.arange(10), "D"), "weekly"),
    "times of day": ([datetime.time(9 + k) for k in range(10)], "hourly"),
    "waves": ([f"wave{k}" for k in range(3, 13)], "numbers, wave3 to wave12"),
}


def panel(times, starts=(4, 6, None), never=None):
    """24 units adopt at the positions `starts`. `g` has the first treated times."""
    rng, times = np.random.default_rng(35), pd.Series(times)
    u, k = np.divmod(np.arange(24 * len(times)), len(times))
    start = np.array(starts, dtype=float)[u % len(starts)]
    d, x = 1 * (k >= start), rng.normal(size=len(u))
    y = np.sin(u) + np.cos(k) + np.where(d, 1 + k - start, 0) + rng.normal(size=len(u)) / 3
    data = pd.DataFrame({"u": u, "k": k, "start": start, "d": d, "x": x, "y": y})
    first = times.iloc[np.nan_to_num(start).astype(int)].reset_index(drop=True)
    first = first.mask(np.isnan(start))
    if never is not None:
        first = first.astype(object).mask(np.isnan(start), never)
    return data.assign(t=times.iloc[k].reset_index(drop=True), g=first)
