"""A node as programs see it: `open_lobac`, the driver of the stack, sockets, ping, statistics.

It may import `link` and all below. Folders above use the public names and `access.py`.
"""
