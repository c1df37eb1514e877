"""Tables, which are seldom of low rank. Here too the items are columns, and NaN is missing."""
