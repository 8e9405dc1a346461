"""`aiolobac console`: a prompt on a node.

It may import `shell` and the library, and `ping`, `coap` and `bacnet`.
"""
