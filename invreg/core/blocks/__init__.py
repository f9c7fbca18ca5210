"""Blocks of units, chosen from the design alone, whose scores can be flipped exactly."""
