"""The IEEE 802.15.4 data link: frames, the mesh header and the transmitter.

Pure: no asyncio, I/O, clock or global randomness. It may import `lowpan` and `base`.
"""
