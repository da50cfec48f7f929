"""The stages of clustered rows: random effects, and serial correlation."""
