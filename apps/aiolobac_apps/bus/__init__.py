"""`aiolobac bus`: a virtual segment, served as ptys and over TCP.

It may import `shell`, the library and the serial transport.
"""
