"""What agents say to each other, and on which topics. See docs/protocol.md."""
