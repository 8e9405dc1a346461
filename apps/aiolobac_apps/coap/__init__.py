"""`aiolobac coap`: a client, and a simulated thermostat."""
