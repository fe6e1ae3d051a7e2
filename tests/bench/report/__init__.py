"""Results, and their forms: a table, JSON, charts and the figures of the manual."""
