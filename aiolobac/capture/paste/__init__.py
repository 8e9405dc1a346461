"""Finds frames in pasted text, with no knowledge of the tool that printed it.

`lines` cuts the text up, and `stamps` finds its times. A `notation` says how an octet is
spelled, and a `layout` which numbers of a line are data. Each pair of those gives a `stream`
of octets, and `reader` lets the CRCs choose among the streams. Nothing here does I/O.
"""
