"""Least squares and its geometry: bases, absorbed effects, leverage and units. No draws."""
