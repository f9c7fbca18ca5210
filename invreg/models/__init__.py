"""One package for each model, from its call to its notes."""
