"""A node's settings: the model, where its values come from, and the stored key.

It reads files and the environment, and may import the pure folders.
"""
