"""IEEE 802.15.4 frames, with no I/O and no clock."""
