"""Read a column of times once, for panels and series alike.

Start at `calendar.read_calendar`. It takes each way to read the labels from `spelling`, and keeps
the one to which `steps` fits the most regular calendar. `lags` puts a formula's lags in that order.
"""
