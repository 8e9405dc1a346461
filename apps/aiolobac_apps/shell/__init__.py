"""What commands share: options, output, exits, signals, and getting a node ready.

It may import the library, and no command.
"""
