"""Files of frames: pcap, pcapng, pasted text, and the recorder that writes them.

It may import `settings` and the pure folders. What frames mean is for `analysis`.
"""
