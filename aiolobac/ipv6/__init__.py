"""IPv6, ICMPv6, UDP and neighbour discovery. `stack.py` puts them together.

Pure: no asyncio, I/O, clock or global randomness. It may import `lowpan` and `base`, and knows no
particular link.
"""
