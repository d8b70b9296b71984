"""What the daemon remembers, and how that is stored."""
