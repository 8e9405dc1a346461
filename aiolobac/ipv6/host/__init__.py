"""The host's side of neighbour discovery. `role.py` puts it together."""
