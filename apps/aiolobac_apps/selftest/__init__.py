"""`aiolobac selftest`: whether two adapters are fit for a trunk."""
