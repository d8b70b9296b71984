"""Taking a query's samples from any source, for the past and as they come."""
