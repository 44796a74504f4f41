"""How anisotropic embeddings are, why, and the linear remedy."""
