"""`aiolobac sniff` and `aiolobac decode`: a line for each frame."""
