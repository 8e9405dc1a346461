"""Captures of a link: reading, writing, dissecting and judging them. None of this is public."""
