"""What all results share: tests, questions after a fit, advice and the methods paragraph."""
