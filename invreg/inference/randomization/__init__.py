"""Re-assign a treatment as the experiment did, and refit. Nothing is assumed of the errors."""
