"""What a user fits. Each model reads its input through `design`, and returns a result."""
