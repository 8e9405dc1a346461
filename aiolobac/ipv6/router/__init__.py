"""The router's side of neighbour discovery, and forwarding. `role.py` puts it together."""
