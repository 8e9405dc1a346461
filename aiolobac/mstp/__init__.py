"""The MS/TP data link (BACnet Clause 9), with no I/O and no clock."""
