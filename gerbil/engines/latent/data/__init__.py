"""A level's rows in the form that the kernels read, and what is estimated from them at the start."""
