"""The minimisation of plain functions, one at a time or in batches."""
