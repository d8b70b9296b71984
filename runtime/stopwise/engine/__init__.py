"""From keys and values to decisions: the kernel, and the state that it steps."""
