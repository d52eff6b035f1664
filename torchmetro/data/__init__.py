"""Tables, columns and groups, argument checks, random streams and atomic writes."""
