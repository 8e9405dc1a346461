"""The MS/TP data link: frames, the receiver, the master node and the station around them.

Pure: no asyncio, I/O, clock or global randomness. It may import `lowpan` and `base`.
"""
