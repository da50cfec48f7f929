"""A level's rows in the form that the kernels read, and their starting estimates."""
