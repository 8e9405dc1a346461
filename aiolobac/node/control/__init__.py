"""The control socket, through which commands look at a running node and ping from it.

`server.py` is the node's end and `client.py` a command's. It may import the rest of `node`, but
for `opening.py`, which starts it. The client's side imports neither the stack nor the settings.
"""
