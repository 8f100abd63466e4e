"""What a queue knows of each server, and its requests to them."""
