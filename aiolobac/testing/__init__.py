"""Test programs without hardware."""
