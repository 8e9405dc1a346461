"""The host's side of neighbour discovery. `role.py` puts it together.

Pure. It may import the modules of `ipv6`, but not the other role.
"""
