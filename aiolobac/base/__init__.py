"""What every layer may use: errors, drop counts, link events and the send queue.

Pure: no asyncio, I/O, clock or global randomness. It imports no other folder.
"""
