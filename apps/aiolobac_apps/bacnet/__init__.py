"""`aiolobac bacnet`: reads and writes a trunk's devices, and routes to them through `router`."""
