"""From a formula and the data sets to design matrices."""
