"""IPv6 over BACnet MS/TP (RFC 8163) for asyncio."""
