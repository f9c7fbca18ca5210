"""What all results share: tests, questions after a fit, notes and the methods paragraph."""
