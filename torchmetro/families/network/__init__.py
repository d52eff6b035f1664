"""Directed networks of bounded width, and how they are learned."""
