"""`aiolobac bacnet`: finds, reads and writes a trunk's devices, and routes BACnet/IP to them.

`command.py` holds the grammar, and loads the rest only when it runs.
"""
