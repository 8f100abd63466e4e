"""What a path means. `lookup` has the theory, and the `resolver` carries it out."""
