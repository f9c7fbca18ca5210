"""Read a column of times once, for panels and series alike.

Start at `calendar.read_calendar`. It takes each way to read the labels from `spelling`, and keeps
the one to which `steps` fits the most regular calendar. `placing` finds other dates in that
calendar, and `lags` puts a formula's lags in its order.
"""
