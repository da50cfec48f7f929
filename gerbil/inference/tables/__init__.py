"""Tables to print, and to write to files."""
