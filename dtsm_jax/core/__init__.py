"""`Model`, and the parts that models share."""
