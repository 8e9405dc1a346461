"""The transports that ship with aiolobac, written against its public plug-in interface."""
