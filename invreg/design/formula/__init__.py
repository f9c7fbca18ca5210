"""Turn the text of a formula into terms, their values and the columns of a matrix.

`terms` parses the text, `sample` evaluates it and selects the rows, and `matrix` lays out the
columns. A term is a product of operands, and an operand is a column or a Python expression.
"""
