"""What queues and servers share."""
