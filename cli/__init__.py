"""The commands: their options, and what they print. The work is done in the folders below."""
