"""The Gibbs engine on rows that stay on the workers of a cluster."""
