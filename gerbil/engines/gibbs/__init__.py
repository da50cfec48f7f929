"""The Gibbs engine: choose the model, sample it, decode the draws, and mend them."""
