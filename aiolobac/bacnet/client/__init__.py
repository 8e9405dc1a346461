"""The client behind `aiolobac bacnet devices`, `objects`, `read` and `write`. It is not public.

It reaches the trunk only through `aiolobac.bacnet.bind`. Begin with `trunk.open_client`.
"""
