"""What runs around the receiver: the ring, the pipeline, and the daemon that owns them."""
