"""Turn the text of a formula into terms, their values and the columns of a matrix."""
