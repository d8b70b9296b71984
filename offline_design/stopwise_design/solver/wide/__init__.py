"""Tables and bounds for wide sets, whose errors and run lengths have an adversary each."""
