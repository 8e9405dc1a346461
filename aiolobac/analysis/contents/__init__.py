"""What BACnet and CoAP messages say, as read by bacpypes3 and aiocoap.

Both are extras and slow to load, so only `readers` imports the modules that use them, on demand.
"""
