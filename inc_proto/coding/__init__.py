"""Fields, operations, the sender's queues, and the decoders."""
