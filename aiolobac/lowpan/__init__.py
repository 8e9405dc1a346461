"""Header compression (IPHC, NHC, GHC, HC1), contexts, and the adaptation to each link.

Pure: no asyncio, I/O, clock or global randomness. It may import `base`.
"""
