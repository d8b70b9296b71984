"""What a message may say, and which of a producer's messages have been applied."""
