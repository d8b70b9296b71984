"""The classic tests, which need one dimension and so fit where the optimal ones do not."""
