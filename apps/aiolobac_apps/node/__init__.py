"""`aiolobac node`: a node that answers pings and echoes UDP."""
