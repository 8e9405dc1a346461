"""6LoWPAN adaptation: whole IPv6 packets to link payloads and back."""
