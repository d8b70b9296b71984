"""The fixed model: a level, scale and pattern that are estimated once."""
