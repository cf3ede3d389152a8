"""Expression graphs, tables, and the times at which they switch."""
