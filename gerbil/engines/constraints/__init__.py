"""Meeting constraints in any engine's imputations. Rows that break one are drawn again."""
