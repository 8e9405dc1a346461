"""`aiolobac sniff` and `aiolobac decode`: a line for each frame.

It may import `shell` and the library.
"""
