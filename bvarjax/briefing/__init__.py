"""The report, the workbook and the tables of a fit: what is asked for, worked out and shown."""
