"""`aiolobac demo`: a simulated trunk at work.

It may import `shell` and the library, and the commands that it shows.
"""
