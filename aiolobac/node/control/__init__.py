"""The control socket, through which other programs look at a running node, or attach to it.

`server.py` is the node's end, and `client.py` is a command's. For an attached program, `session.py`
is the node's end and `attachment.py` is the program's. `client.py` imports neither the stack nor
the settings, so that commands start quickly.
"""
