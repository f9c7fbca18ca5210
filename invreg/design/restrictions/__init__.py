"""Find coefficients by name, and read linear restrictions on them."""
