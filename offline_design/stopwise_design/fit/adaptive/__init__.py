"""The adaptive model: each key starts from its history, and then follows its own level, trend, pattern and scale."""
