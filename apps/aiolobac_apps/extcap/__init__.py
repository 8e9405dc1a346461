"""`aiolobac extcap`: the serial ports as capture interfaces of Wireshark.

It may import `listing`, `shell` and the library.
"""
