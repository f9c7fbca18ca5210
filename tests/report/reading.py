"""Read a table as its text shows it."""

import re


def rows(table, name):
    """Return the cells that are not empty of each row with this name."""
    lines = (re.split(r"\s{2,}", line.strip()) for line in table.as_text().splitlines())
    return [line[1:] for line in lines if line[0] == name]


def row(table, name):
    return rows(table, name)[0]


def words(table):
    return " ".join(str(table).split())
