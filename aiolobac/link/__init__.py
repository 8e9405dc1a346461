"""The asyncio side of each link: ports, the MAC task and its worker process."""
