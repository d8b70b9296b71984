"""What is bound and connected: the ZeroMQ sockets, and HTTP."""
