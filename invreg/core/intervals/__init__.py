"""From a test at every null value to a confidence set, through exact roots."""
