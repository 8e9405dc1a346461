"""`aiolobac selftest`: whether two adapters are fit for a trunk.

It may import `shell` and the library.
"""
