"""Ways to move datagrams between a socket and a driver."""
