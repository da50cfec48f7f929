"""Running chains of any model, checking them, and decoding their draws."""
