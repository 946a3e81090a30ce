"""From a sheet of text cells to its table, whatever the layout."""
