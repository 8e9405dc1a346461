"""`aiolobac router`: the link's router and border router."""
