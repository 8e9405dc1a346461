"""`aiolobac router`: the link's router and border router.

It may import `shell` and the library.
"""
