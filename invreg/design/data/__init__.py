"""Read frames, vectors and dtypes, and settle which rows are used."""
