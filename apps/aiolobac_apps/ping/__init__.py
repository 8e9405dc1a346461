"""`aiolobac ping`."""
