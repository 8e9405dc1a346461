"""`aiolobac node`: a node that answers pings and echoes UDP.

It may import `shell` and the library.
"""
