"""What is fitted: the immutable description of a model, and how its parts are chosen."""
