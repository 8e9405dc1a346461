"""`aiolobac ping`.

It may import `shell` and the library.
"""
