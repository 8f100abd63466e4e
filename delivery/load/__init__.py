"""Load as real HTTP requests, for `whittlecdn load`."""
