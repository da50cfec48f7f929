"""The collapsed kernel: one equation at a time, with its latent cells integrated out."""
