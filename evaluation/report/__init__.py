"""A comparison for people: a table, a CSV file, and a page of plots."""
