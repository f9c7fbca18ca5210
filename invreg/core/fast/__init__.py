"""One null hypothesis on rows, and the sums that give its statistic in every draw."""
