"""The adaptive model as it runs: the stages that turn a key's value into a score."""
