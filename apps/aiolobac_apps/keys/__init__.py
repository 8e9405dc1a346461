"""`aiolobac keys`: makes a key folder, and changes whom it trusts."""
