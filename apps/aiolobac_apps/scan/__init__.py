"""`aiolobac scan`: who is on a trunk, and what is wrong with it."""
