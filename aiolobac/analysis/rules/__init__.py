"""The rules by which a survey gives findings, grouped by what they look at.

Most ask for a pattern, not one event: a listener's own adapter drops and delays octets too.
"""
