"""Survey designs, the rows that an analysis uses, and design-based variances."""
