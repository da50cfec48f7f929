"""Structure that nobody declared, found in the data."""
