"""The ways to make a Design: from a formula, from arrays and from a statsmodels fit."""
