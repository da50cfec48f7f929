"""Skip logic: its rules, finding them, and what answered children say of a missing gate."""
