"""From the columns of a table to variables in the unit cube, starting with a scan of the rows."""
