"""`aiolobac coap`: a client, and a simulated thermostat.

It may import `shell` and the library.
"""
