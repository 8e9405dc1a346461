"""`aiolobac status`: asks a running node how it is."""
