"""The client behind the `aiolobac bacnet` commands. It is not public.

It reaches the trunk only through `aiolobac.bacnet.bind`. Begin with `trunk.open_client`.
"""
