"""What is sent: streams, datagrams and shared content, each a `Flow`."""
