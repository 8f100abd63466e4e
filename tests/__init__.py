"""Every folder is a regular package: import-linter sees no others, and none can be shadowed."""
