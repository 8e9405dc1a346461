"""IPv6, ICMPv6, UDP and neighbour discovery, with no I/O. Start at `stack.py`."""
