"""What frames mean: their dissection, the survey of a trunk, and its findings.

It opens no port or file, and may import `capture`, `settings` and the pure folders.
"""
