"""One column at a time: its type, its range, and the terms through which it predicts."""
