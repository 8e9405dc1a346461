"""`aiolobac keys`: makes a key folder, and changes whom it trusts.

It may import `shell` and the library.
"""
