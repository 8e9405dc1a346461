"""`aiolobac status`: asks a running node how it is.

It may import `shell` and the library.
"""
